//! Makes a RunConfig the same wherever it is run.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;
use tollhouse_config::{Document, Environment};
use tollhouse_workloads::RunConfig;

/// Puts the files that `config` and the flags name into it.
pub(super) fn embed_files(
    config: &mut RunConfig,
    webhook_files: &[PathBuf],
    environment: &Environment,
) -> Result<()> {
    for key in ["authz_config", "audit_config"] {
        if let Some(path) = config.text(&format!("{key}_path")).filter(|_| config.0[key].is_null()) {
            config.0[key] = Document::read(path.as_ref(), environment)?.1;
        }
    }
    for path in webhook_files {
        let lists = Document::read(path, environment)?.1;
        for (kind, hooks) in
            lists.as_object().into_iter().flatten().map(|(kind, hooks)| (kind.to_ascii_lowercase(), hooks))
        {
            let Some(mut hooks) =
                hooks.as_array().filter(|_| matches!(&*kind, "validating" | "mutating")).cloned()
            else {
                continue;
            };
            let settings =
                hooks.iter_mut().filter_map(|hook| hook.get_mut("tls_config")?.as_object_mut()).flatten();
            for (_, file) in settings.filter(|(key, _)| key.ends_with("_path")) {
                let beside = path.with_file_name(file.as_str().unwrap_or_default());
                let found = [Path::new(file.as_str().unwrap_or_default()), &beside]
                    .into_iter()
                    .find(|path| path.is_file());
                *file = found.map(std::path::absolute).transpose()?.map_or(file.clone(), |path| json!(path));
            }
            let list = &mut config.0[format!("{kind}_webhooks")];
            *list = [list.as_array().cloned().unwrap_or_default(), hooks].concat().into();
        }
    }
    Ok(())
}
