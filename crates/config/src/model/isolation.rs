//! What a server in the sandbox or in a container is given.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Component, Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::values::{File, Requirement};
use super::{HostRule, Secret};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Runtime {
    /// A container engine. A package runs in the sandbox if none is found.
    #[default]
    Auto,
    /// Linux namespaces, Landlock and seccomp. It runs packages, but no images.
    Sandbox,
    /// Any container engine.
    Container,
    Podman,
    Docker,
    Colima,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Permissions {
    /// Files and folders that it may read, as `PATH`, `PATH:INSIDE` or `volume://NAME:INSIDE`.
    pub read: Vec<Mount>,
    /// Those that it may also change.
    pub write: Vec<Mount>,
    /// The hosts that it may connect to. Empty: any if `ports` has entries, and otherwise none.
    pub hosts: Vec<HostRule>,
    /// The ports of hosts that name none of their own. Empty: any.
    #[schemars(inner(range(min = 1, max = 65535)))]
    pub ports: Vec<u16>,
    /// Joins this network instead, where `hosts` and `ports` cannot hold: `host`, `bridge` or one of the engine's.
    #[schemars(length(min = 1))]
    pub network: Option<String>,
    /// Gives a container every capability and device.
    pub privileged: bool,
    /// Whether the user's own `thvignore` hides files too, beside a mounted folder's `.thvignore`.
    pub global_ignore: bool,
}

impl Default for Permissions {
    fn default() -> Self {
        Self {
            read: Vec::new(),
            write: Vec::new(),
            hosts: Vec::new(),
            ports: Vec::new(),
            network: None,
            privileged: false,
            global_ignore: true,
        }
    }
}

/// How a package is installed.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Build {
    /// The image to build on, in place of the scheme's own.
    #[schemars(extend("format" = "image"))]
    pub base_image: Option<String>,
    /// Further packages of the image's operating system.
    #[schemars(with = "Vec<Requirement>")]
    pub packages: Vec<String>,
    /// Further Python requirements, for `uvx://`.
    #[schemars(with = "Vec<Requirement>")]
    pub with: Vec<String>,
    /// The index to install from, in place of the one in the user's settings.
    #[schemars(extend("format" = "base-url"))]
    pub index: Option<url::Url>,
    /// Variables for the installer alone, such as an index's credentials.
    pub env: IndexMap<String, Secret>,
    /// Further certificate authorities, as PEM.
    #[schemars(with = "Option<File>")]
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("format" = "mount"))]
pub struct Mount {
    pub source: MountSource,
    /// Where the server sees it. Nothing: at the source's own path.
    pub target: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MountSource {
    Path(PathBuf),
    Volume(String),
}

impl TryFrom<String> for Mount {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let volume = text.strip_prefix("volume://");
        let (source, target) = match volume.unwrap_or(&text).split(':').collect::<Vec<_>>()[..] {
            [source] if volume.is_none() => (source, None),
            [source, target] if target.starts_with('/') => (source, Some(cleaned(Path::new(target)))),
            _ => return Err("write `PATH`, `PATH:/inside` or `volume://NAME:/inside`, with no other colon"),
        };
        if source.is_empty() || text.contains(char::is_control) {
            return Err("name a path, with no control character");
        }
        if target.as_deref().unwrap_or(&cleaned(Path::new(source))) == Path::new("/") {
            return Err("nothing can be mounted at `/`; give it a place, as in `/:/host`");
        }
        let is_name = source.starts_with(|c: char| c.is_ascii_alphanumeric())
            && source.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
        let source = match volume {
            Some(_) if is_name => MountSource::Volume(source.to_owned()),
            Some(_) => return Err("a volume's name has letters, digits, `_`, `.` and `-`"),
            None => MountSource::Path(source.into()),
        };
        Ok(Self { source, target })
    }
}

impl Mount {
    pub fn place(&self) -> PathBuf {
        match (&self.target, &self.source) {
            (Some(target), _) => target.clone(),
            (None, MountSource::Path(path)) => cleaned(path),
            (None, MountSource::Volume(name)) => Path::new("/").join(name),
        }
    }
}

/// A port of the server's that this machine can connect to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("format" = "published"))]
pub struct Published {
    pub outside: SocketAddr,
    pub inside: u16,
}

impl TryFrom<String> for Published {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = || {
            let (outside, inside) = text.rsplit_once(':').unwrap_or((&text, &text));
            let on_loopback = |port| SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), port);
            let outside = outside.parse().map(on_loopback).or_else(|_| outside.parse()).ok()?;
            Some(Self { outside, inside: inside.parse().ok().filter(|port| *port != 0)? })
        };
        parse().ok_or("write `PORT:INSIDE`, or `ADDRESS:PORT:INSIDE` to listen beyond loopback")
    }
}

/// Without `.` and `..`, by the text alone.
fn cleaned(path: &Path) -> PathBuf {
    let mut clean = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(clean.pop()),
            Component::CurDir => {}
            other => clean.push(other),
        }
    }
    clean
}
