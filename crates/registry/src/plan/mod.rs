//! From an entry to all that running it takes. The entry's text is only ever data: a name is checked against its
//! index's grammar, and an argument is one word.

mod inputs;
mod launcher;
mod package;
mod profile;
mod remote;

use serde_json::Value;
use tollhouse_config::Reach;
use url::Url;

pub use self::inputs::{Question, Setting};
pub use self::profile::{Mount, Profile, ProfileOrigin};
use crate::Entry;
use crate::format::{items, text};

/// In the order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Oci,
    Npm,
    Pypi,
    Nuget,
    Remote,
}

/// What the user has said, which holds over the entry.
#[derive(Clone, Default)]
pub struct Wishes {
    pub way: Option<Way>,
    /// Has an image chosen only if there is nothing else.
    pub avoids_images: bool,
    /// A name may come several times, for an argument that is repeated.
    pub inputs: Vec<(String, String)>,
    /// The inputs that are secrets, whatever the entry says.
    pub secrets: Vec<String>,
    /// The names of those that the user sets.
    pub variables: Vec<String>,
    pub headers: Vec<String>,
    pub has_args: bool,
    pub has_profile: bool,
}

#[derive(Debug)]
pub struct Plan {
    pub way: Way,
    pub target: Target,
    /// `stdio`, `sse` or `streamable-http`.
    pub transport: &'static str,
    pub args: Vec<String>,
    pub env: Vec<Setting>,
    pub headers: Vec<Setting>,
    /// Nothing, for a remote server or if the user has one.
    pub profile: Option<Profile>,
    /// Every input that the entry takes.
    pub questions: Vec<Question>,
    /// What of the entry is not acted on.
    pub notes: Vec<String>,
}

#[derive(Debug)]
pub enum Target {
    Hosted {
        /// An image, or a package with its scheme.
        image: String,
        /// Only one that is not the ecosystem's public one.
        index: Option<Url>,
        port: Option<u16>,
        path: Option<String>,
    },
    Remote {
        /// While an input is missing, it holds that input's name.
        url: String,
        reach: Reach,
        /// The names of what it is sent of the user's.
        told: Vec<String>,
        /// ToolHive's `oauth_config`, or null.
        oauth: Value,
    },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unrunnable {
    #[error("it has no package and no remote")]
    Empty,
    #[error("its package is of the type `{0}`, and only oci, npm, pypi and nuget can be run")]
    UnknownType(String),
    #[error("`{0}` is not the name and version of a package of the type {1}")]
    BadName(String, &'static str),
    #[error("it asks to run privileged, which is refused")]
    Privileged,
    #[error("{0}")]
    Other(String),
}

impl Way {
    pub const ALL: [Self; 5] = [Self::Oci, Self::Npm, Self::Pypi, Self::Nuget, Self::Remote];

    pub fn as_str(self) -> &'static str {
        ["oci", "npm", "pypi", "nuget", "remote"][self as usize]
    }
}

/// Those that `server` offers, each with its package or remote.
pub fn ways_of(server: &Value) -> Vec<(Way, &Value)> {
    let way =
        |package: &Value| Way::ALL[..4].iter().copied().find(|way| package["registryType"] == way.as_str());
    let packages = items(&server["packages"]).iter().filter_map(|package| Some((way(package)?, package)));
    let mut ways: Vec<_> =
        packages.chain(items(&server["remotes"]).iter().map(|remote| (Way::Remote, remote))).collect();
    ways.sort_by_key(|(way, _)| *way);
    ways
}

impl Plan {
    /// For the first way that can be used.
    pub fn of(entry: &Entry, wishes: &Wishes) -> Result<Self, Unrunnable> {
        let server = entry.data();
        let mut ways = ways_of(&server);
        ways.sort_by_key(|(way, _)| *way == Way::Oci && wishes.avoids_images);
        let mut refusals: Vec<(Way, Unrunnable)> = Vec::new();
        for (way, offer) in ways.into_iter().filter(|(way, _)| wishes.way.is_none_or(|wished| wished == *way))
        {
            let plan = |wishes: &Wishes| {
                if way == Way::Remote {
                    remote::plan(&server, offer, wishes)
                } else {
                    package::plan(entry, &server, way, offer, wishes)
                }
            };
            // An input that is a secret in one place is one in every place.
            let planned = plan(wishes).and_then(|first| {
                let declared = first
                    .questions
                    .iter()
                    .filter(|question| question.is_secret)
                    .map(|question| question.name.clone());
                let secrets = declared.chain(wishes.secrets.iter().cloned()).collect();
                if wishes.inputs.is_empty() { Ok(first) } else { plan(&Wishes { secrets, ..wishes.clone() }) }
            });
            match planned {
                Ok(mut plan) => {
                    plan.notes.extend(refusals.iter().map(|(way, why)| {
                        format!("what it offers as {} is passed over: {why}", way.as_str())
                    }));
                    return Ok(plan);
                }
                Err(refusal) => refusals.push((way, refusal)),
            }
        }
        let unknown = items(&server["packages"])
            .first()
            .map(|package| text(&package["registryType"]).unwrap_or_default());
        Err(match (refusals.into_iter().next(), wishes.way, unknown) {
            (Some((_, refusal)), ..) => refusal,
            (None, Some(way), _) => Unrunnable::Other(format!("it is not offered as {}", way.as_str())),
            (None, None, Some(kind)) => Unrunnable::UnknownType(kind.to_owned()),
            (None, None, None) => Unrunnable::Empty,
        })
    }

    pub fn missing(&self) -> impl Iterator<Item = &Question> {
        self.questions.iter().filter(|question| question.is_missing)
    }

    /// Whether the input `name` is a whole variable of the server's.
    pub fn is_variable(&self, name: &str) -> bool {
        self.way != Way::Remote
            && self.questions.iter().any(|question| question.goes_into.as_deref() == Some(name))
    }

    /// What it asks for beyond no network and no files, each as the end of "It wants to …".
    pub fn elevated(&self) -> Vec<String> {
        let mut all: Vec<_> = self.profile.iter().flat_map(Profile::elevated).collect();
        match &self.target {
            Target::Hosted { index, .. } => {
                all.extend(index.as_ref().map(|index| format!("be installed from the index {index}")))
            }
            Target::Remote { reach, told, .. } => {
                let origin = self.subject();
                all.extend((*reach != Reach::Public).then(|| {
                    format!("be reached at {origin}, which is on this machine or a private network")
                }));
                all.extend(
                    (!told.is_empty()).then(|| format!("be sent your {} at {origin}", told.join(", "))),
                );
            }
        }
        all
    }

    /// For a remote that may be on this machine. The addresses in its entry must not come by that trust, so where it
    /// signs users in is found out from the server.
    pub fn distrust_addresses(&mut self) {
        if let Target::Remote { oauth: Value::Object(oauth), .. } = &mut self.target {
            oauth.retain(|key, _| !["issuer", "authorize_url", "token_url"].contains(&&**key));
        }
    }

    /// The package without its version, or the remote's origin.
    pub fn subject(&self) -> String {
        match &self.target {
            Target::Hosted { image, .. } => {
                let start = image.rfind('/').map_or(0, |slash| slash + 1);
                image[..image[start..].find([':', '@']).map_or(image.len(), |end| start + end)].to_owned()
            }
            Target::Remote { url, .. } => {
                Url::parse(url).map_or(url.clone(), |url| url.origin().ascii_serialization())
            }
        }
    }
}

fn transport_of(transport: &Value) -> Result<&'static str, Unrunnable> {
    let known = ["stdio", "sse", "streamable-http"].into_iter().find(|known| transport["type"] == *known);
    known.ok_or_else(|| Unrunnable::Other(format!("it speaks the unknown transport {}", transport["type"])))
}
