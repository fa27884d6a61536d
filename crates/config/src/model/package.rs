use std::fmt;
use std::path::Path;

/// A server that is installed from an index, as `npx://`, `uvx://`, `dnx://` or `go://` names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Package {
    pub scheme: Scheme,
    /// What follows the scheme.
    pub spec: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Npx,
    Uvx,
    Dnx,
    Go,
}

impl Scheme {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Npx => "npx",
            Self::Uvx => "uvx",
            Self::Dnx => "dnx",
            Self::Go => "go",
        }
    }
}

impl Package {
    /// Nothing, for an image or for what an installer would take as an option.
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, spec) = text.split_once("://")?;
        let scheme = [Scheme::Npx, Scheme::Uvx, Scheme::Dnx, Scheme::Go]
            .into_iter()
            .find(|known| known.as_str() == scheme)?;
        let package = Self { scheme, spec: spec.to_owned() };
        (is_requirement(spec) && (package.folder().is_some() || !spec.contains(' '))).then_some(package)
    }

    /// The local Go program that it stands for.
    pub fn folder(&self) -> Option<&Path> {
        (self.scheme == Scheme::Go && self.spec.starts_with(['.', '/'])).then(|| Path::new(&self.spec))
    }

    /// Without its version or extras.
    pub fn name(&self) -> &str {
        let ends: &[char] =
            if self.scheme == Scheme::Uvx { &['@', '[', '=', '<', '>', '~', '!'] } else { &['@'] };
        let end = self.spec.match_indices(ends).map(|(at, _)| at).find(|at| *at > 0);
        &self.spec[..end.unwrap_or(self.spec.len())]
    }

    /// For an installer that takes it apart from the name.
    pub fn version(&self) -> Option<&str> {
        self.spec[self.name().len()..].strip_prefix('@').filter(|version| *version != "latest")
    }

    /// As its installer takes it.
    pub fn requirement(&self) -> String {
        match self.scheme {
            Scheme::Uvx if !self.spec.contains("://") => {
                self.spec.trim_end_matches("@latest").replacen('@', "==", 1)
            }
            Scheme::Go if !self.spec.contains('@') => format!("{}@latest", self.spec),
            _ => self.spec.clone(),
        }
    }

    /// For the names of its image and its workload.
    pub fn slug(&self) -> String {
        let spec = self
            .folder()
            .and_then(Path::file_name)
            .map_or(self.spec.as_str().into(), |name| name.to_string_lossy());
        let words = spec.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let slug: String =
            words.collect::<Vec<_>>().join("-").to_ascii_lowercase().chars().take(90).collect();
        if slug.is_empty() { "toolhive-container".to_owned() } else { slug.trim_end_matches('-').to_owned() }
    }
}

impl fmt::Display for Package {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme.as_str(), self.spec)
    }
}

pub(crate) fn is_requirement(text: &str) -> bool {
    !text.is_empty() && !text.starts_with(['-', ' ']) && !text.contains(char::is_control)
}

pub fn is_image(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && !text.contains("//")
        && !text.contains("..")
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:@".contains(c))
}
