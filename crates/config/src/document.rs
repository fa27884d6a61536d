//! A configuration that is held in memory. Its relative paths start from the current folder, and `${…}` in it
//! is expanded only if its format says so.

use std::path::Path;

use serde_json::Value;

use crate::decode::{self, Decoded};
use crate::source::Source;
use crate::{Environment, Report, import};

#[derive(Clone)]
pub struct Document {
    /// What messages call it.
    name: String,
    text: String,
    /// That of the file which it came from, since it tells the syntax.
    file_name: std::ffi::OsString,
}

impl Document {
    pub fn new(name: &str, settings: &Value) -> Self {
        Self { name: name.to_owned(), text: format!("{settings:#}"), file_name: "settings.json".into() }
    }

    /// Also gives the data of the YAML, JSON or TOML file, which is a mapping.
    pub fn read(path: &Path, environment: &Environment) -> Result<(Self, Value), Report> {
        let (file, mut report) =
            (decode::read_given(path, "name a YAML or JSON file", environment)?, Report::default());
        let root = import::root_of(&file, &mut report).filter(|_| report.errors() == 0);
        let data = root.and_then(|root| crate::load::deserialize(&root, &mut report)).ok_or(report)?;
        let Source { name, text, .. } = &*file.source;
        Ok((
            Self {
                name: name.clone(),
                text: text.clone(),
                file_name: path.file_name().unwrap_or_default().into(),
            },
            data,
        ))
    }

    pub(crate) fn decoded(&self, environment: &Environment) -> Decoded {
        let path = environment.current_dir().join(&self.file_name);
        Decoded { source: Source::new(&self.name, path, self.text.clone()), damage: Vec::new() }
    }
}

/// Leaves out the text, which may hold secrets.
impl std::fmt::Debug for Document {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Document").field(&self.name).finish()
    }
}
