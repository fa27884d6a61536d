use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// The variable that names the user's home folder.
pub(crate) const HOME: &str = if cfg!(windows) { "USERPROFILE" } else { "HOME" };

/// What loading reads from the process, as a value that tests can make.
pub struct Environment {
    current_dir: PathBuf,
    variables: HashMap<String, String>,
}

impl Environment {
    pub fn new(current_dir: &Path, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let variables = variables.into_iter().map(|(name, value)| (lookup_key(&name), value)).collect();
        Self { current_dir: current_dir.to_owned(), variables }
    }

    pub fn of_process() -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        // Without a current folder, relative paths fail where they are opened.
        Self::new(&std::env::current_dir().unwrap_or_default(), variables)
    }

    pub(crate) fn current_dir(&self) -> &Path {
        &self.current_dir
    }

    pub(crate) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(&lookup_key(name)).map(String::as_str)
    }

    /// `path` as seen from `folder`, with a leading `~` standing for the home folder.
    pub(crate) fn resolve(&self, folder: &Path, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        let joined = match (path.strip_prefix("~"), self.variable(HOME)) {
            (Ok(rest), Some(home)) => Path::new(home).join(rest),
            _ => folder.join(path),
        };
        joined.components().collect()
    }
}

fn lookup_key(name: &str) -> String {
    if cfg!(windows) { name.to_ascii_uppercase() } else { name.to_owned() }
}
