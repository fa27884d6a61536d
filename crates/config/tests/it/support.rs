use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tollhouse_config::{
    Config, Converted, Diagnostic, Environment, Inputs, Loaded, Policy, Report, Severity, convert_in, load_in,
};

/// A folder of files, with the variables and flags to load them with.
pub(crate) struct Case {
    folder: TempDir,
    variables: Vec<(String, String)>,
    pub(crate) inputs: Inputs,
}

/// A case that loads one file.
pub(crate) fn file(name: &str, content: impl AsRef<[u8]>) -> Case {
    Case { folder: TempDir::new().unwrap(), variables: Vec::new(), inputs: Inputs::default() }
        .then(name, content)
}

pub(crate) fn yaml(content: &str) -> Case {
    file("t.yaml", content)
}

/// Asserts every diagnostic, in order. Each is `SEVERITY FILE:LINE:COLUMN`, then `|` before each
/// piece of text that its message or help must hold.
#[track_caller]
pub(crate) fn check(case: &Case, expected: &[&str]) {
    let (report, is_loaded) = match case.load() {
        Ok(loaded) => (loaded.warnings, true),
        Err(report) => (report, false),
    };
    assert_eq!(report.iter().count(), expected.len(), "{report}");
    for (diagnostic, expected) in report.iter().zip(expected) {
        let mut parts = expected.split('|').map(str::trim);
        let place = diagnostic.position().map_or_else(|| "-".to_owned(), |position| position.to_string());
        let head = format!("{:?}", diagnostic.severity()).to_lowercase() + " " + &place;
        assert_eq!(Some(&*head), parts.next(), "{report}");
        let text = format!("{} {}", diagnostic.message(), diagnostic.help().unwrap_or_default());
        for part in parts {
            assert!(text.contains(part), "no `{part}` in:\n{diagnostic}");
        }
    }
    assert_eq!(is_loaded, report.errors() == 0);
}

/// Stands in for Cedar: the word `oops` is a fault.
fn check_policy(policy: &Policy) -> Vec<Diagnostic> {
    let faults = policy.sources.iter().chain(&policy.entities).filter_map(|source| {
        let at = source.text().find("oops")?;
        Some(source.diagnostic(Severity::Error, Some(at..at + 4), "unexpected `oops`".to_owned(), None))
    });
    faults.collect()
}

impl Case {
    /// Adds a later configuration file.
    pub(crate) fn then(mut self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.inputs.files.push(name.into());
        self.beside(name, content)
    }

    /// Adds a file that is not passed as configuration.
    pub(crate) fn beside(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    pub(crate) fn authz(mut self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.inputs.authz_file = Some(name.into());
        self.beside(name, content)
    }

    pub(crate) fn var(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn environment(&self) -> Environment {
        Environment::new(self.folder.path(), self.variables.clone()).with_secrets(|name| {
            if name.ends_with("key") || name.ends_with("password") {
                Ok(format!("secret {name}"))
            } else {
                Err("there is none".into())
            }
        })
    }

    pub(crate) fn load(&self) -> Result<Loaded, Report> {
        load_in(&self.environment(), &self.inputs, &check_policy)
    }

    #[track_caller]
    pub(crate) fn config(&self) -> Config {
        self.load().unwrap().config
    }

    /// Loads `content` alone, as the file `name` in this case's folder.
    #[track_caller]
    pub(crate) fn config_of(&self, name: &str, content: impl AsRef<[u8]>) -> Config {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        let inputs = Inputs { files: vec![name.into()], ..Inputs::default() };
        load_in(&self.environment(), &inputs, &check_policy).unwrap().config
    }

    pub(crate) fn convert(&self, name: impl AsRef<Path>) -> Result<Converted, Report> {
        convert_in(&self.environment(), name.as_ref())
    }

    /// Asserts that the first file means `equivalent`, and that its conversion does too.
    #[track_caller]
    pub(crate) fn assert_means(&self, equivalent: &str) {
        let mut configs = [self.config(), self.config_of("equivalent.yaml", equivalent)];
        // The equivalent spells out what variables bring in.
        configs
            .iter_mut()
            .flat_map(|config| config.servers.values_mut())
            .for_each(|server| server.expanded.clear());
        assert_eq!(configs[0], configs[1]);
        self.assert_round_trip();
    }

    #[track_caller]
    pub(crate) fn assert_round_trip(&self) {
        let converted = self.convert(&self.inputs.files[0]).unwrap().yaml;
        assert_eq!(self.config_of("elsewhere/converted.yaml", &converted), self.config(), "{converted}");
    }
}

pub(crate) fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}
