//! What a server may reach: what its entry says, or else what its kind usually needs, or else nothing.

use serde_json::Value;
use tollhouse_config::{self as config, HostRule};

use super::Unrunnable;
use crate::format::{items, text};
use crate::{Entry, digest};

struct Category {
    name: &'static str,
    words: &'static [&'static str],
    ports: &'static [u16],
}

const MOST_MOUNTS: usize = 64;
const CATEGORIES: [Category; 2] = [
    Category {
        name: "web-scraper",
        words: &["scraper", "scrapers", "scraping", "scrape", "scrapes", "crawler", "crawling", "crawl"],
        ports: &[443, 80],
    },
    Category {
        name: "database-client",
        words: &["database", "databases", "postgres", "postgresql", "mysql", "mariadb", "mongodb"],
        ports: &[5432, 3306, 27017],
    },
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    pub origin: ProfileOrigin,
    /// `*` is any but this machine.
    pub hosts: Vec<String>,
    /// Empty: any.
    pub ports: Vec<u16>,
    pub mounts: Vec<Mount>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProfileOrigin {
    Entry,
    Category(&'static str),
    Default,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// A path as the entry wrote it, or `volume://NAME`.
    pub source: String,
    pub target: String,
    pub is_writable: bool,
}

impl Profile {
    /// `mounts` are those of the launcher's flags.
    pub(super) fn of(
        entry: &Entry,
        extension: &Value,
        mounts: Vec<Mount>,
        notes: &mut Vec<String>,
    ) -> Result<Self, Unrunnable> {
        let own = [&extension["permissions"], &extension["custom_metadata"]["permissions"]]
            .into_iter()
            .find(|own| own.is_object());
        let mut profile = match (own, category_of(entry)) {
            (Some(own), _) => Self::read(own, notes)?,
            (None, Some(Category { name, ports, .. })) => Self {
                origin: ProfileOrigin::Category(name),
                hosts: vec!["*".to_owned()],
                ports: ports.to_vec(),
                mounts: Vec::new(),
            },
            (None, None) => Self {
                origin: ProfileOrigin::Default,
                hosts: Vec::new(),
                ports: Vec::new(),
                mounts: Vec::new(),
            },
        };
        if profile.mounts.len() + mounts.len() > MOST_MOUNTS {
            return Err(Unrunnable::Other(format!("it asks for more than {MOST_MOUNTS} mounts")));
        }
        for mut mount in std::mem::take(&mut profile.mounts).into_iter().chain(mounts) {
            // Or it could name a volume of another server's.
            if let Some(name) = mount.source.strip_prefix("volume://") {
                mount.source = format!("volume://{name}-{:.12}", digest(entry.name.as_bytes()));
            }
            if profile.mounts.iter().all(|other| other.target != mount.target) {
                profile.mounts.push(mount);
            }
        }
        Ok(profile)
    }

    /// Its mounts to read, and those to write, as a user would give them.
    pub fn paths(&self) -> [Vec<String>; 2] {
        [false, true].map(|is_writable| {
            self.mounts
                .iter()
                .filter(|mount| mount.is_writable == is_writable)
                .map(ToString::to_string)
                .collect()
        })
    }

    pub fn elevated(&self) -> Vec<String> {
        let ports: Vec<_> = self.ports.iter().map(u16::to_string).collect();
        let ports =
            if ports.is_empty() { "any port".to_owned() } else { format!("port {}", ports.join(", ")) };
        let hosts = self
            .hosts
            .iter()
            .map(|host| if host == "*" { "any host" } else { host })
            .collect::<Vec<_>>()
            .join(", ");
        let network = (!hosts.is_empty()).then(|| format!("connect to {hosts} at {ports}"));
        let mounts = self.mounts.iter().map(|mount| {
            format!("{} {}", if mount.is_writable { "read and change" } else { "read" }, mount.source)
        });
        network.into_iter().chain(mounts).collect()
    }

    fn read(own: &Value, notes: &mut Vec<String>) -> Result<Self, Unrunnable> {
        if own.get("privileged").is_some_and(|privileged| *privileged != false && !privileged.is_null()) {
            return Err(Unrunnable::Privileged);
        }
        let (network, mut profile) = (
            &own["network"],
            Self { origin: ProfileOrigin::Entry, hosts: Vec::new(), ports: Vec::new(), mounts: Vec::new() },
        );
        let unusable = |what: &Value| {
            Unrunnable::Other(format!("its permissions hold {what}, which is no host, port or mount"))
        };
        for (key, is_writable) in [("write", true), ("read", false)] {
            for path in items(&own[key]).iter().chain(items(&own["filesystem"][key])) {
                let mount = text(path)
                    .and_then(|path| Mount::of_volume(path, false))
                    .ok_or_else(|| unusable(path))?;
                profile.mounts.push(Mount { is_writable, ..mount });
            }
        }
        match text(&network["mode"]) {
            Some("none") => return Ok(profile),
            None | Some("bridge" | "default") => {}
            Some(mode) => {
                notes.push(format!("it does not join the network `{mode}`; it gets one of its own"))
            }
        }
        let outbound = &network["outbound"];
        if outbound["insecure_allow_all"] == true {
            return Ok(Self { hosts: vec!["*".to_owned()], ..profile });
        }
        for port in items(&outbound["allow_port"]) {
            profile.ports.push(
                port.as_u64()
                    .and_then(|port| port.try_into().ok())
                    .filter(|port| *port != 0)
                    .ok_or_else(|| unusable(port))?,
            );
        }
        for host in items(&outbound["allow_host"]) {
            let name =
                text(host).filter(|name| name.is_ascii() && HostRule::try_from((*name).to_owned()).is_ok());
            profile.hosts.push(name.ok_or_else(|| unusable(host))?.trim().to_owned());
        }
        if profile.hosts.is_empty() && !profile.ports.is_empty() {
            profile.hosts.push("*".to_owned());
        }
        Ok(profile)
    }
}

impl Mount {
    /// `SOURCE[:TARGET[:OPTIONS]]`. To Docker, a source that is a mere name is a volume.
    pub(super) fn of_volume(text: &str, is_dockers: bool) -> Option<Self> {
        let named = text.strip_prefix("volume://");
        let mut parts = named.unwrap_or(text).split(':');
        let (source, target, options) = (parts.next()?, parts.next(), parts.next().unwrap_or_default());
        let is_volume =
            named.is_some() || (is_dockers && !source.contains('/') && !source.starts_with(['.', '~']));
        Self::new(
            source,
            is_volume,
            target.unwrap_or(source),
            options.split(',').all(|option| option != "ro"),
        )
        .filter(|_| parts.next().is_none())
    }

    /// `type=bind,src=…,dst=…`.
    pub(super) fn of_fields(text: &str) -> Option<Self> {
        let fields = || text.split(',').map(|field| field.split_once('=').unwrap_or((field, "true")));
        let field = |names: &[&str]| fields().find(|(name, _)| names.contains(name)).map(|(_, value)| value);
        let kind =
            Some(field(&["type"]).unwrap_or("volume")).filter(|kind| matches!(*kind, "bind" | "volume"))?;
        let is_writable = field(&["readonly", "ro"]).is_none_or(|value| matches!(value, "false" | "0"));
        Self::new(
            field(&["src", "source"])?,
            kind == "volume",
            field(&["dst", "destination", "target"])?,
            is_writable,
        )
    }

    fn new(source: &str, is_volume: bool, target: &str, is_writable: bool) -> Option<Self> {
        let source = if is_volume { format!("volume://{source}") } else { source.to_owned() };
        let mount = Self { source, target: target.to_owned(), is_writable };
        let is_as_said =
            |read: config::Mount| matches!(read.source, config::MountSource::Volume(_)) == is_volume;
        config::Mount::try_from(mount.to_string()).is_ok_and(is_as_said).then_some(mount)
    }
}

impl std::fmt::Display for Mount {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.source == self.target {
            f.write_str(&self.source)
        } else {
            write!(f, "{}:{}", self.source, self.target)
        }
    }
}

/// By its tags, or else by its description.
fn category_of(entry: &Entry) -> Option<&'static Category> {
    let texts = [entry.tags.join(" "), entry.data()["description"].as_str().unwrap_or_default().to_owned()];
    texts.iter().map(|text| text.to_lowercase()).find_map(|text| {
        CATEGORIES.iter().find(|category| {
            text.split(|c: char| !c.is_alphanumeric()).any(|word| category.words.contains(&word))
        })
    })
}
