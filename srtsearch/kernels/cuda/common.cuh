// What all kernels share. `Real` and THREADS are defined before this text.

typedef long long Whole;

#define EACH(i, count) \
    for (int i = blockIdx.x * THREADS + threadIdx.x; i < (count); i += gridDim.x * THREADS)

// Each thread of a block brings N numbers, and leaves with their sums over the block.
template <int N> __device__ void add_up(Real (&own)[N]) {
    __shared__ Real brought[THREADS][N];
    __shared__ Real sums[N];
    for (int k = 0; k < N; k++) brought[threadIdx.x][k] = own[k];
    __syncthreads();
    if (threadIdx.x < N) {
        Real sum = 0;
        for (int thread = 0; thread < THREADS; thread++) sum += brought[thread][threadIdx.x];
        sums[threadIdx.x] = sum;
    }
    __syncthreads();
    for (int k = 0; k < N; k++) own[k] = sums[k];
}

// Leaves a block's sums in its row of `parts`, whose rows are `pitch` apart.
template <int N> __device__ void deposit(Real (&own)[N], Real* parts, int pitch) {
    add_up(own);
    if (threadIdx.x == 0)
        for (int k = 0; k < N; k++) parts[blockIdx.x * pitch + k] = own[k];
}

// The totals of what an earlier kernel, with as many blocks, has deposited.
template <int N> __device__ void collect(Real (&totals)[N], const Real* parts, int pitch) {
    for (int k = 0; k < N; k++) totals[k] = 0;
    for (int block = threadIdx.x; block < gridDim.x; block += THREADS)
        for (int k = 0; k < N; k++) totals[k] += parts[block * pitch + k];
    add_up(totals);
}

// Weighted images [count, height, width] in the corner of an array [count, rows, columns].
struct Planes {
    Real* data;
    const Real* weights;
    int count, height, width, rows, columns;

    __device__ int area() const { return height * width; }
    __device__ Real& at(int cell) const {
        int row = cell / width;
        return data[(row / height * rows + row % height) * columns + cell % width];
    }
    __device__ Real weight(int cell) const { return weights ? weights[cell] : 1; }
    __device__ Real get(int cell) const { return weight(cell) * at(cell); }
    __device__ void set(int cell, Real value) const { at(cell) = weight(cell) * value; }
    __device__ Real sum(int pixel) const {
        Real total = 0;
        for (int plane = 0; plane < count; plane++) total += get(plane * area() + pixel);
        return total;
    }
    __device__ void set_all(int pixel, Real value) const {
        for (int plane = 0; plane < count; plane++) set(plane * area() + pixel, value);
    }
};

// A matrix in compressed rows. Without `starts` it is 0.
struct Rows {
    const int *starts, *columns;
    const Real* values;

    __device__ int first(int row) const { return starts ? starts[row] : 0; }
    __device__ Real times(int row, const Real* vector) const {
        Real total = 0;
        for (int k = first(row), end = first(row + 1); k < end; k++)
            total += values[k] * vector[columns[k]];
        return total;
    }
};

// The smoothness penalty's matrix: see differences.py. It may lack `diagonals`.
struct Links {
    const Real *scale, *down, *across, *diagonals;
    int height, width;

    __device__ Real times(int i, const Real* image) const {
        int y = i / width, x = i % width;
        bool above = y > 0, below = y + 1 < height, left = x > 0, right = x + 1 < width;
        Real own = scale[i] * image[i], total = 0;
        auto link = [&](Real weight, int other) {
            total += weight * (own - scale[other] * image[other]);
        };
        if (above) link(down[i - width], i - width);
        if (below) link(down[i], i + width);
        if (left) link(across[i - 1], i - 1);
        if (right) link(across[i], i + 1);
        if (diagonals) {
            // The cell of which this pixel is the first, in each of the two planes.
            int falling = i - y, rising = falling + (height - 1) * (width - 1);
            if (below && right) link(diagonals[falling], i + width + 1);
            if (above && left) link(diagonals[falling - width], i - width - 1);
            if (below && left) link(diagonals[rising - 1], i + width - 1);
            if (above && right) link(diagonals[rising - width + 1], i - width + 1);
        }
        return scale[i] * total;
    }
};
