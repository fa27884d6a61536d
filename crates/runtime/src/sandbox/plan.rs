//! All that a sandbox holds.

use std::path::{Path, PathBuf};

use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};
use tollhouse_config::MountSource;

use super::view::View;
use crate::error::{Result, fail};
use crate::mounts::Mounts;
use crate::program::kept_folder;

pub(super) const APP: &str = "/app";
pub(super) const HOME: &str = "/home/sandbox";
const DEVICES: [&str; 5] = ["null", "zero", "full", "random", "urandom"];

#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    pub(super) command: Vec<String>,
    pub(super) variables: Vec<(String, String)>,
    pub(super) cwd: PathBuf,
    /// By their place. Of two at one place, the later is seen.
    pub(super) layers: Vec<(PathBuf, Layer)>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Layer {
    /// The source is a path without links.
    Bind {
        source: PathBuf,
        is_writable: bool,
    },
    Device,
    /// An empty folder in memory.
    Scratch,
    Text(String),
    Link(PathBuf),
    Hidden {
        is_folder: bool,
    },
}

impl Plan {
    pub(super) fn new(
        command: Vec<String>,
        declared: Vec<(String, String)>,
        view: &View,
        mounts: Mounts,
        is_isolated: bool,
    ) -> Result<Self> {
        let mut view = view.clone();
        view.add_system(!is_isolated);
        let mut layers = own_layers(is_isolated);
        let search_path = view.search_path();
        layers.extend(view.layers());
        layers.retain(|(place, _)| !mounts.binds.iter().any(|bind| place.starts_with(&bind.target)));
        for bind in mounts.binds {
            if bind.target.starts_with("/proc") {
                fail!("nothing can be mounted at {}; choose another place", bind.target.display());
            }
            let source = match bind.source {
                MountSource::Path(path) => path,
                MountSource::Volume(name) => kept_folder(&format!("volumes/{name}"))?,
            };
            layers.push((bind.target, Layer::Bind { source, is_writable: bind.is_writable }));
        }
        layers
            .extend(mounts.hidden.into_iter().map(|(place, is_folder)| (place, Layer::Hidden { is_folder })));
        let own = [("PATH", &*search_path), ("HOME", HOME), ("TMPDIR", "/tmp"), ("LANG", "C.UTF-8")];
        let variables = own
            .iter()
            .map(|(name, value)| ((*name).to_owned(), (*value).to_owned()))
            .chain(declared)
            .collect();
        Ok(Self { command, variables, cwd: "/".into(), layers })
    }

    pub(super) fn add_package(&mut self, folder: &Path, is_writable: bool) -> Result<()> {
        if self.layers.iter().any(|(place, _)| place == Path::new(APP)) {
            fail!("nothing can be mounted at {APP}, where the package is; choose another place");
        }
        self.layers.push((APP.into(), Layer::Bind { source: folder.into(), is_writable }));
        Ok(())
    }
}

fn own_layers(is_isolated: bool) -> Vec<(PathBuf, Layer)> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    let mut files = vec![
        ("passwd", format!("sandbox:x:{user}:{group}::{HOME}:/bin/sh\n")),
        ("group", format!("sandbox:x:{group}:\n")),
        ("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n".to_owned()),
    ];
    if is_isolated {
        files.push(("hosts", "127.0.0.1 localhost sandbox\n".to_owned()));
        files.push(("resolv.conf", "nameserver 127.0.0.1\n".to_owned()));
    }
    let links = [("fd", "fd"), ("stdin", "fd/0"), ("stdout", "fd/1"), ("stderr", "fd/2")];
    let (etc, dev) = (Path::new("/etc"), Path::new("/dev"));
    (files.into_iter().map(|(name, text)| (etc.join(name), Layer::Text(text))))
        .chain(["/tmp", "/dev/shm", HOME].map(|place| (place.into(), Layer::Scratch)))
        .chain(DEVICES.map(|name| (dev.join(name), Layer::Device)))
        .chain(links.map(|(name, to)| (dev.join(name), Layer::Link(Path::new("/proc/self").join(to)))))
        .collect()
}
