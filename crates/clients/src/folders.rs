//! The folders under which clients keep their files.

use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Platform {
    Linux,
    MacOs,
}

#[derive(Clone, Debug)]
pub struct Folders {
    home: PathBuf,
    config: PathBuf,
    apps: PathBuf,
    claude: PathBuf,
    codex: PathBuf,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Base {
    Home,
    Config,
    /// Where desktop apps keep their settings.
    Apps,
    Claude,
    Codex,
}

impl Folders {
    /// `None` if the user has no home folder.
    pub fn of_process() -> Option<Self> {
        let home = std::env::home_dir().filter(|home| home.is_absolute())?;
        let platform = if cfg!(target_os = "macos") { Platform::MacOs } else { Platform::Linux };
        Some(Self::with_variables(&home, platform, |name| std::env::var_os(name).map(PathBuf::from)))
    }

    /// The default folders, all under `home`.
    pub fn new(home: &Path, platform: Platform) -> Self {
        Self::with_variables(home, platform, |_| None)
    }

    /// The folders as moved by the environment that `variable` looks up.
    pub fn with_variables(
        home: &Path,
        platform: Platform,
        variable: impl Fn(&str) -> Option<PathBuf>,
    ) -> Self {
        let moved = |name| variable(name).filter(|folder| folder.is_absolute());
        let (config, apps) = match platform {
            Platform::Linux => {
                let config = moved("XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config"));
                (config.clone(), config)
            }
            Platform::MacOs => (home.join(".config"), home.join("Library/Application Support")),
        };
        let claude = moved("CLAUDE_CONFIG_DIR").unwrap_or_else(|| home.to_owned());
        let codex = moved("CODEX_HOME").unwrap_or_else(|| home.join(".codex"));
        Self { home: home.to_owned(), config, apps, claude, codex }
    }

    pub(crate) fn get(&self, base: Base) -> &Path {
        match base {
            Base::Home => &self.home,
            Base::Config => &self.config,
            Base::Apps => &self.apps,
            Base::Claude => &self.claude,
            Base::Codex => &self.codex,
        }
    }
}
