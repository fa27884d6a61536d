use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use crate::Secret;

/// The variable that names the user's home folder.
pub(crate) const HOME: &str = if cfg!(windows) { "USERPROFILE" } else { "HOME" };

/// What loading reads from the process, as a value that tests can make.
pub struct Environment {
    current_dir: PathBuf,
    variables: HashMap<String, String>,
    files_read: RefCell<Vec<PathBuf>>,
    expanded: RefCell<BTreeSet<String>>,
}

impl Environment {
    pub fn new(current_dir: &Path, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let variables = variables.into_iter().map(|(name, value)| (lookup_key(&name), value)).collect();
        Self {
            current_dir: current_dir.to_owned(),
            variables,
            files_read: RefCell::default(),
            expanded: RefCell::default(),
        }
    }

    pub fn of_process() -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        // Without a current folder, relative paths fail where they are opened.
        Self::new(&std::env::current_dir().unwrap_or_default(), variables)
    }

    /// Every file that loading has tried to read, which are the ones to watch for a reload.
    pub fn files_read(&self) -> Vec<PathBuf> {
        self.files_read.borrow().clone()
    }

    /// Where the gateway keeps what it generates.
    pub fn state_folder(&self) -> Option<PathBuf> {
        let folder = |name| self.variable(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        folder("TOLLHOUSE_HOME")
            .or_else(|| Some(folder("XDG_STATE_HOME")?.join("tollhouse")))
            .or_else(|| Some(folder(HOME)?.join(".local/state/tollhouse")))
    }

    pub(crate) fn note_read(&self, path: &Path) {
        self.files_read.borrow_mut().push(path.to_owned());
    }

    pub(crate) fn note_expanded(&self, value: &str) {
        // Folders are no secret, and messages need them.
        if !Path::new(value).is_dir() {
            self.expanded.borrow_mut().insert(value.to_owned());
        }
    }

    /// The values of variables and files that went into `texts`.
    pub(crate) fn expanded_in<'a>(&self, texts: impl Iterator<Item = &'a str>) -> Vec<Secret> {
        let (texts, expanded) = (texts.collect::<Vec<_>>(), self.expanded.borrow());
        let is_used = |value: &&String| !value.is_empty() && texts.iter().any(|text| text.contains(*value));
        expanded.iter().filter(is_used).map(Secret::new).collect()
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
