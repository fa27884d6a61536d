use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use crate::{Secret, Wanted};

/// The variable that names the user's home folder.
pub(crate) const HOME: &str = if cfg!(windows) { "USERPROFILE" } else { "HOME" };

/// What loading reads from the process, as a value that tests can make.
pub struct Environment {
    current_dir: PathBuf,
    variables: HashMap<String, String>,
    files_read: RefCell<Vec<PathBuf>>,
    expanded: RefCell<BTreeSet<String>>,
    secrets: Lookup<String>,
    secrets_used: RefCell<BTreeMap<String, String>>,
    groups: Lookup<Vec<Member>>,
    groups_used: RefCell<Vec<Membership>>,
    entries: Box<dyn Fn(&Wanted) -> Resolution>,
}

/// Finds what has a name, or says why not and what to do.
type Lookup<T> = Box<dyn Fn(&str) -> Result<T, String>>;

/// A server's settings with warnings about them, or else a fault with its remedy.
pub type Resolution = Result<(serde_json::Value, Vec<String>), (String, String)>;

/// A group, and what looking it up gave.
pub type Membership = (String, Result<Vec<Member>, String>);

/// A running workload of a group.
#[derive(Clone, PartialEq)]
pub struct Member {
    pub name: String,
    pub url: String,
}

impl Environment {
    pub fn new(current_dir: &Path, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let variables = variables.into_iter().map(|(name, value)| (lookup_key(&name), value)).collect();
        Self {
            current_dir: current_dir.to_owned(),
            variables,
            files_read: RefCell::default(),
            expanded: RefCell::default(),
            secrets: Box::new(|name| {
                Err(format!("secret `{name}` is not set; this command reads no secrets"))
            }),
            secrets_used: RefCell::default(),
            groups_used: RefCell::default(),
            entries: Box::new(|_| {
                Err(("this command reads no registry".to_owned(), "use `tollhouse check`".to_owned()))
            }),
            groups: Box::new(|name| Err(format!("there is no group `{name}`"))),
        }
    }

    pub fn with_secrets(self, find: impl Fn(&str) -> Result<String, String> + 'static) -> Self {
        Self { secrets: Box::new(find), ..self }
    }

    pub fn with_groups(self, find: impl Fn(&str) -> Result<Vec<Member>, String> + 'static) -> Self {
        Self { groups: Box::new(find), ..self }
    }

    pub fn with_entries(self, find: impl Fn(&Wanted) -> Resolution + 'static) -> Self {
        Self { entries: Box::new(find), ..self }
    }

    pub(crate) fn entry(&self, wanted: &Wanted) -> Resolution {
        (self.entries)(wanted)
    }

    pub fn in_folder(self, current_dir: &Path) -> Self {
        Self { current_dir: current_dir.to_owned(), ..self }
    }

    /// By name, the secrets that loading has looked up.
    pub fn secrets_used(&self) -> BTreeMap<String, String> {
        self.secrets_used.borrow().clone()
    }

    pub(crate) fn secret(&self, name: &str) -> Result<String, String> {
        if let Some(value) = self.secrets_used.borrow().get(name) {
            return Ok(value.clone());
        }
        let value = (self.secrets)(name)?;
        self.secrets_used.borrow_mut().insert(name.to_owned(), value.clone());
        Ok(value)
    }

    /// The values of secrets that went into `texts`.
    pub(crate) fn secrets_in<'a>(&self, texts: impl Iterator<Item = &'a Secret>) -> Vec<Secret> {
        let texts: Vec<_> = texts.collect();
        let is_used = |value: &&String| texts.iter().any(|text| text.expose().contains(*value));
        self.secrets_used.borrow().values().filter(is_used).map(Secret::new).collect()
    }

    pub(crate) fn members_of(&self, group: &str) -> Result<Vec<Member>, String> {
        let members = (self.groups)(group);
        self.groups_used.borrow_mut().push((group.to_owned(), members.clone()));
        members
    }

    pub fn groups_used(&self) -> Vec<Membership> {
        self.groups_used.borrow().clone()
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

    /// Where ToolHive keeps the user's settings.
    pub fn toolhive_folder(&self) -> Option<PathBuf> {
        let folder = |name| self.variable(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let usual = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };
        Some(folder("XDG_CONFIG_HOME").or_else(|| Some(folder(HOME)?.join(usual)))?.join("toolhive"))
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

    pub fn current_dir(&self) -> &Path {
        &self.current_dir
    }

    pub(crate) fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(&lookup_key(name)).map(String::as_str)
    }

    /// `path` as seen from `folder`, with a leading `~` standing for the home folder.
    pub fn resolve(&self, folder: &Path, path: impl AsRef<Path>) -> PathBuf {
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
