"""Starting or joining Ray, and running trials on Tune. The only importer of Ray."""
