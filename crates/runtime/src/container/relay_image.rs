//! The image in which the relay runs: this very program and its libraries, so that nothing has to be pulled.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

use bollard::query_parameters::{BuildImageOptions, RemoveImageOptions};

use super::Engine;
use super::images::{Context, pack};
use crate::error::{Explain, Result, fail};
use crate::{Reporter, own_command};

const OWN_FILE: &str = "/proc/self/exe";
const LABEL: &str = "tollhouse-relay";
const OVERRIDE: &str = "TOLLHOUSE_RELAY_IMAGE";
const DOCKERFILE: &str =
    "FROM scratch\nCOPY root /\nENV LD_LIBRARY_PATH=/libraries\nENTRYPOINT [\"/tollhouse\"]\n";

pub(super) async fn provide(engine: &Engine, reporter: &Reporter) -> Result<String> {
    if let Some(image) = std::env::var(OVERRIDE).ok().filter(|image| !image.is_empty()) {
        return engine.pull_if_missing(&image, reporter).await.map(|()| image);
    }
    let Ok(file) = std::fs::metadata(OWN_FILE) else {
        fail!(
            "isolating a container's network takes a Linux build of Tollhouse; name an image that starts one in {OVERRIDE}, or use `--isolate-network=false`"
        )
    };
    let image = format!(
        "localhost/tollhouse-relay:{}-{:x}-{:x}",
        env!("CARGO_PKG_VERSION"),
        file.size(),
        file.mtime()
    );
    if engine.has_image(&image).await {
        return Ok(image);
    }
    (reporter.progress)("Making the image that isolates networks", false);
    let options = BuildImageOptions {
        t: Some(image.clone()),
        labels: Some(HashMap::from([(LABEL.to_owned(), "true".to_owned())])),
        ..Default::default()
    };
    engine
        .build_from(options, pack(DOCKERFILE.to_owned(), add_program).await?, &|_| {})
        .await
        .explain("cannot make the image that isolates networks")?;
    for older in engine.labelled(LABEL).await?.iter().filter(|other| **other != image) {
        // The engine keeps one that is in use.
        let _ = engine.api.remove_image(older, None::<RemoveImageOptions>, None).await;
    }
    Ok(image)
}

fn add_program(context: &mut Context) -> std::io::Result<()> {
    context.mode(tar::HeaderMode::Deterministic);
    context.append_path_with_name(OWN_FILE, "root/tollhouse")?;
    // With this variable, the loader lists the libraries instead of starting the program.
    let listing =
        own_command()?.arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1").stdin(Stdio::null()).output()?;
    for line in
        String::from_utf8_lossy(&listing.stdout).lines().filter_map(|line| line.trim().split(" (0x").next())
    {
        let (name, path) = line.split_once(" => ").unwrap_or((line, line));
        if path.starts_with('/') {
            let place = name.strip_prefix('/').map_or_else(|| Path::new("libraries").join(name), Into::into);
            context.append_path_with_name(path, Path::new("root").join(place))?;
        }
    }
    Ok(())
}
