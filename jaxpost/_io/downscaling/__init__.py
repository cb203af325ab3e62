"""The files of downscaling: coarse weather fields, fine rain and static fields, to checked arrays."""
