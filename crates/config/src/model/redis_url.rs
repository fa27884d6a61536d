use percent_encoding::percent_decode_str;

use super::{Listen, Secret};

/// Where Redis or Valkey is.
#[derive(Clone, Debug, PartialEq)]
pub struct RedisUrl {
    pub topology: Topology,
    pub is_tls: bool,
    /// The server, the sentinels, or some of the cluster's nodes.
    pub hosts: Vec<Listen>,
    pub database: u16,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    Standalone,
    Sentinel { master: String },
    Cluster,
}

const FORMS: &str = "write `memory`, `redis://HOST:6379/0`, `redis+sentinel://HOST:26379,HOST/MASTER` or \
    `redis+cluster://HOST,HOST`; `rediss` is the same with TLS";

impl RedisUrl {
    /// The error is a remedy, and quotes nothing, since the text may hold a password.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or(FORMS)?;
        let (product, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        let is_tls = match product {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(FORMS),
        };
        let (user, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if rest.contains(['?', '#']) {
            return Err("it takes no options; those go under `storage.redis`");
        }
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (topology, port, database) = match (kind, path.split_once('/').unwrap_or((path, ""))) {
            ("", _) if hosts.contains(',') => {
                return Err("several hosts need `redis+sentinel` or `redis+cluster`");
            }
            ("", (database, "")) => (Topology::Standalone, 6379, database),
            ("cluster", ("" | "0", "")) => (Topology::Cluster, 6379, ""),
            ("cluster", _) => return Err("a cluster has no database but 0"),
            ("sentinel", ("", _)) => return Err("name the master, as in `redis+sentinel://HOST/mymaster`"),
            ("sentinel", (master, database)) => {
                (Topology::Sentinel { master: decoded(master)? }, 26379, database)
            }
            _ => return Err(FORMS),
        };
        let host = |text: &str| {
            let bare = || Some(Listen { host: Listen::parse_host(text)?, port });
            bare().or_else(|| Listen::parse(text)).filter(|host| host.port != 0).ok_or(FORMS)
        };
        let (username, password) = user.split_once(':').unwrap_or((user, ""));
        let given = |text: &str| (!text.is_empty()).then(|| decoded(text)).transpose();
        Ok(Self {
            topology,
            is_tls,
            hosts: hosts.split(',').map(host).collect::<Result<_, _>>()?,
            database: if database.is_empty() {
                0
            } else {
                database.parse().map_err(|_| "the database is a number")?
            },
            username: given(username)?,
            password: given(password)?.map(Secret::new),
        })
    }
}

fn decoded(text: &str) -> Result<String, &'static str> {
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| "write a `%` as `%25`")?.into_owned())
}
