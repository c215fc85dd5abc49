# The analysis of Morii et al. (2024): the Crab, Hitomi sequence 100044010.
#
# Download the cleaned HXI events from HEASARC or DARTS, barycentre them to the pulsar's position
# with barycen, and save them beside this file under the two names below.
#
# This file has only been run on `srtsearch simulate`'s events, never on the real ones. Check the
# counts that `srtsearch prepare` prints against the paper's Table 1: HXI-1 should have 1,696,836,
# 223,323 and 43,878.
name: crab
phases: 10
source: auto                      # the peak of the pulsed image, whatever the pointing error
events:
  field: {ra: 83.6332208, dec: 22.0144614, size: 80}
  ephemeris: {period: 0.0337204626, epoch_mjd: 57472.5}
detectors:
  hxi1:
    events: hxi1_bary.evt
    livetime: [0.751, 0.782, 0.784, 0.784, 0.783, 0.754, 0.741, 0.774, 0.768, 0.742]
    psf: &pulsar
      pulsed: true
      on_phases: [[0.504, 0.704], [0.854, 1.104]]   # a phase bin counts if its middle is inside
      off_phases: [0.104, 0.504]
      denoise: true               # false gives the paper's raw difference
  hxi2:
    events: hxi2_bary.evt
    livetime: [0.736, 0.768, 0.770, 0.770, 0.769, 0.737, 0.726, 0.759, 0.754, 0.726]
    exposure: 0.93                # its counts over HXI-1's in Table 1, per live time
    psf: *pulsar
bands:                            # backgrounds: the paper's counts over 80 x 80 pixels
  soft:
    energy: [3.6, 15]
    detectors:                    # HXI-2 has a noisy strip below 15 keV
      hxi1: {background: 0.00171875}
  medium:
    energy: [15, 30]
    detectors:
      hxi1: {background: 0.00140625}
      hxi2: {background: 0.0015625}
  hard:
    energy: [30, 70]
    detectors:
      hxi1: {background: 0.00625}
      hxi2: {background: 0.00625}
