"""Give a new file the permissions of the file that it replaces, so that the same people can read it."""

import contextlib
import os
import stat
import warnings
from pathlib import Path

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default")


def _copy_one(old: Path, new: Path) -> bool:
    """Returns whether the group could be kept."""
    wanted, has_group = old.stat(), True
    mode = stat.S_IMODE(wanted.st_mode)
    if hasattr(os, "chown"):
        for owner in (wanted.st_uid, -1):  # only root can give a file away
            with contextlib.suppress(OSError):
                os.chown(new, owner, wanted.st_gid)
                break
        has_group = new.stat().st_gid == wanted.st_gid
    if not has_group:  # the new group may do no more than everyone may
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    for name in _ACCESS_LISTS if has_group and hasattr(os, "getxattr") else ():
        with contextlib.suppress(OSError):  # most files have none
            os.setxattr(new, name, os.getxattr(old, name))
    if stat.S_IMODE(new.stat().st_mode) != mode:  # some file systems have one mode, and refuse any change
        new.chmod(mode)
    return has_group


def copy_permissions(old: Path, new: Path) -> None:
    """The mode, the group, any access list and, for root, the owner.

    Within a folder, the files follow the first file in the old folder, and the folders its first folder.
    """
    pairs = [(old, new)]
    if new.is_dir():
        models = {each.is_dir(): each for each in sorted(old.iterdir(), reverse=True) if each.exists()}
        pairs += [(models[each.is_dir()], each) for each in new.rglob("*") if each.is_dir() in models]
    if lost := [model for model, each in reversed(pairs) if not _copy_one(model, each)]:
        warnings.warn(
            f"{old}: the new file cannot keep the group {lost[-1].stat().st_gid}, as you are not in it. "
            "Join the group, or change the file's group with chgrp.",
            UserWarning,
            stacklevel=2,
        )
