"""The robust method: each level's own plane, from the bootstrap or the sandwich, then pooled."""
