//! Builds the sandbox's file system, and leaves this machine's behind.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, unshare};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, StatVfsMountFlags, openat2, statvfs};
use rustix::io::Errno;
use rustix::mount::{
    MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount, mount_bind,
    mount_change, mount_remount, move_mount, open_tree, unmount,
};

use super::outer::REMEDY;
use super::plan::{Layer, Plan};
use crate::Error;
use crate::error::{Explain, Result};

const INERT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);
const EMPTY_FILE: &str = "/.empty";

pub(super) fn build(plan: &Plan) -> Result<()> {
    let refused = |cause: io::Error| {
        Error(format!("the sandbox cannot be made, since this system allows no mounts: {cause}; {REMEDY}"))
    };
    let mount_points = enter_namespace().map_err(refused)?;
    let mut layers = Vec::new();
    for (place, layer) in &plan.layers {
        let source = match layer {
            Layer::Bind { source, .. } => Some(source),
            Layer::Device => Some(place),
            _ => None,
        };
        let tree =
            source.map(|source| copy_tree(source).explain(format_args!("cannot mount {}", source.display())));
        layers.push((place, layer, tree.transpose()?));
    }
    // Links in the places then lead nowhere but inside.
    change_root().map_err(refused)?;
    layers.sort_by_key(|(place, ..)| place.components().count());
    for (place, layer, tree) in layers {
        lay(place, layer, tree, &mount_points)
            .explain(format_args!("cannot mount at {} in the sandbox", place.display()))?;
    }
    fs::create_dir_all(&plan.cwd).explain(format_args!("cannot start in {}", plan.cwd.display()))?;
    fs::remove_file(EMPTY_FILE)
        .and_then(|()| Ok(restrict("/".as_ref(), MountFlags::RDONLY)?))
        .map_err(refused)
}

/// Gives all that is mounted.
fn enter_namespace() -> io::Result<Vec<PathBuf>> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    let table = fs::read("/proc/self/mountinfo")?;
    let unescape = |field: &str| {
        field.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
    };
    Ok(String::from_utf8_lossy(&table)
        .lines()
        .filter_map(|line| Some(unescape(line.split(' ').nth(4)?).into()))
        .collect())
}

/// It fails if a link has taken the place of any part of `source` since that was judged.
fn copy_tree(source: &Path) -> io::Result<OwnedFd> {
    let found =
        openat2(CWD, source, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::NO_SYMLINKS)?;
    let whole =
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_RECURSIVE;
    Ok(open_tree(found, "", whole | OpenTreeFlags::AT_EMPTY_PATH)?)
}

fn change_root() -> io::Result<()> {
    // Any folder will do, and every system has this one.
    mount("tmpfs", "/dev", "tmpfs", INERT, c"mode=755,size=1m")?;
    std::env::set_current_dir("/dev")?;
    fs::create_dir("proc")?;
    // Inside a container that masks parts of its own, the kernel gives none. Most programs do without.
    let _ = mount("proc", "proc", "proc", INERT | MountFlags::NOEXEC | MountFlags::RDONLY, None);
    rustix::process::pivot_root(".", ".")?;
    unmount(".", UnmountFlags::DETACH)?;
    std::env::set_current_dir("/")?;
    File::create(EMPTY_FILE).map(drop)
}

fn lay(place: &Path, layer: &Layer, tree: Option<OwnedFd>, mount_points: &[PathBuf]) -> io::Result<()> {
    place.parent().map_or(Ok(()), fs::create_dir_all)?;
    if let Some(tree) = tree {
        let tree = File::from(tree);
        match tree.metadata()?.is_dir() {
            _ if place.exists() => {}
            true => fs::create_dir(place)?,
            false => drop(File::create_new(place)?),
        }
        move_mount(
            tree,
            "",
            CWD,
            place,
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS,
        )?;
    }
    match layer {
        Layer::Bind { source, is_writable } => {
            let flags = if *is_writable { INERT } else { INERT | MountFlags::RDONLY };
            restrict(place, flags)?;
            for below in mount_points.iter().filter_map(|point| point.strip_prefix(source).ok()) {
                match restrict(&place.join(below), flags) {
                    // It is covered by another, or out of this user's reach.
                    Err(Errno::NOENT | Errno::INVAL | Errno::ACCESS | Errno::NOTDIR) => {}
                    outcome => outcome?,
                }
            }
        }
        Layer::Device => restrict(place, MountFlags::RDONLY | MountFlags::NOSUID)?,
        Layer::Scratch => {
            fs::create_dir_all(place)?;
            mount("tmpfs", place, "tmpfs", INERT, c"mode=1777,size=25%")?;
        }
        Layer::Text(text) => fs::write(place, text)?,
        Layer::Link(to) => std::os::unix::fs::symlink(to, place)?,
        Layer::Hidden { is_folder: true } => {
            mount("tmpfs", place, "tmpfs", INERT | MountFlags::RDONLY, c"mode=555")?
        }
        Layer::Hidden { is_folder: false } => {
            mount_bind(EMPTY_FILE, place)?;
            restrict(place, MountFlags::RDONLY)?;
        }
    }
    Ok(())
}

/// The flags that a mount has are locked, so they are repeated.
fn restrict(place: &Path, mut flags: MountFlags) -> rustix::io::Result<()> {
    let had = statvfs(place)?.f_flag;
    let kept = [
        (StatVfsMountFlags::RDONLY, MountFlags::RDONLY),
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
    ];
    flags.extend(kept.into_iter().filter(|(theirs, _)| had.contains(*theirs)).map(|(_, ours)| ours));
    mount_remount(place, flags | MountFlags::BIND, "")
}
