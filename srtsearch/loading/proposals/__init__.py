"""The settings that `init` proposes."""
