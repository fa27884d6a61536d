//! Pulls and builds images.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Seek};

use bollard::auth::DockerCredentials;
use bollard::query_parameters::{
    BuildImageOptions, CreateImageOptions, ListImagesOptions, PruneImagesOptions,
};
use docker_credential::DockerCredential;
use futures_util::StreamExt;
use tokio_util::io::ReaderStream;

use super::dockerfile::{CERTIFICATES, SOURCE, STAGE, bases, dockerfile};
use super::engine::{Engine, cause};
use crate::error::{Explain, Result, fail};
use crate::program::blocking;
use crate::{Error, Recipe, Reporter};

const RECIPE: &str = "tollhouse-recipe";
const LAST_LINES: usize = 6;

pub(super) type Context = tar::Builder<File>;

impl Engine {
    /// A build is kept and used again, unless it `is_fresh`. It gives the image's name.
    pub async fn build(
        &self,
        recipe: &Recipe,
        args: &[String],
        tag: Option<&str>,
        is_fresh: bool,
        reporter: &Reporter,
    ) -> Result<String> {
        let (own, text) = (recipe.clone(), dockerfile(recipe, args));
        let (digest, text) = blocking(move || Ok((own.digest(&text)?, text))).await?;
        if !is_fresh
            && let Some(built) = self.labelled(&format!("{RECIPE}={digest}")).await?.into_iter().next()
        {
            return Ok(built);
        }
        for base in bases(recipe) {
            self.pull_if_missing(base, reporter).await?;
        }
        let (package, now) = (&recipe.package, jiff::Timestamp::now().strftime("%Y%m%d%H%M%S"));
        let tag = tag.map_or_else(
            || format!("toolhivelocal/{}-{}:{now}", package.scheme.as_str(), package.slug()),
            str::to_owned,
        );
        (reporter.progress)(&format!("Building {tag}"), false);
        let (own, certificates) = (recipe.clone(), recipe.certificates()?);
        let context = pack(text, move |context| {
            certificates.map_or(Ok(()), |text| add_file(context, CERTIFICATES, &text))?;
            context.follow_symlinks(false);
            own.local_module().map_or(Ok(()), |(module, _)| context.append_dir_all(SOURCE, module))
        });
        let stage = format!("{:x}", RandomState::new().hash_one(()));
        let options = BuildImageOptions {
            t: Some(tag.clone()),
            nocache: is_fresh,
            labels: Some(HashMap::from([(RECIPE.to_owned(), digest)])),
            buildargs: Some(
                recipe
                    .build
                    .env
                    .iter()
                    .map(|(name, value)| (name.clone(), value.expose().to_owned()))
                    .chain([(STAGE.1.to_owned(), stage.clone())])
                    .collect(),
            ),
            ..Default::default()
        };
        let built = self
            .build_from(options, context.await?, &|line| {
                (reporter.progress)(&recipe.without_secrets(line), true)
            })
            .await;
        let filters = Some(HashMap::from([("label".to_owned(), vec![format!("{}={stage}", STAGE.0)])]));
        if let Err(error) = self.api.prune_images(Some(PruneImagesOptions { filters })).await {
            let cause = cause(error);
            (reporter.progress)(
                &format!(
                    "The build's first stage, which holds `build.env`, stays: {cause}. `image prune` removes it"
                ),
                false,
            );
        }
        built.map_err(|said| {
            Error(format!(
                "cannot build `{package}`; check its name and version. The build said: {}",
                recipe.without_secrets(&said)
            ))
        })?;
        Ok(tag)
    }

    pub(super) async fn has_image(&self, image: &str) -> bool {
        self.api.inspect_image(image).await.is_ok()
    }

    /// The names of the images that have `label`, newest first.
    pub(super) async fn labelled(&self, label: &str) -> Result<Vec<String>> {
        let filters = Some(HashMap::from([("label".to_owned(), vec![label.to_owned()])]));
        let mut found = self
            .api
            .list_images(Some(ListImagesOptions { filters, ..Default::default() }))
            .await
            .map_err(cause)
            .explain("cannot list images")?;
        found.sort_by_key(|image| -image.created);
        Ok(found
            .into_iter()
            .flat_map(|image| image.repo_tags)
            .filter(|tag| !tag.contains("<none>"))
            .collect())
    }

    pub(super) async fn pull_if_missing(&self, image: &str, reporter: &Reporter) -> Result<()> {
        if self.has_image(image).await {
            return Ok(());
        }
        (reporter.progress)(&format!("Pulling {image}"), false);
        // Without a tag, the engine would pull every one.
        let is_bare = !image.rsplit('/').next().is_some_and(|last| last.contains([':', '@']));
        let options = CreateImageOptions {
            from_image: Some(image.to_owned()),
            tag: is_bare.then(|| "latest".to_owned()),
            ..Default::default()
        };
        let own = image.to_owned();
        let mut steps =
            self.api.create_image(Some(options), None, blocking(move || Ok(credentials(&own))).await?);
        let mut layers = BTreeMap::new();
        let failed = |said: &str| {
            Error(format!(
                "cannot pull the image `{image}`: {said}; check its name and tag, or sign in to its registry with `docker login`"
            ))
        };
        while let Some(step) = steps.next().await {
            let step = step.map_err(|error| failed(&cause(error)))?;
            if let (Some(layer), Some("Downloading"), Some(detail)) =
                (step.id, step.status.as_deref(), step.progress_detail)
            {
                layers.insert(layer, (detail.current.unwrap_or(0), detail.total.unwrap_or(0)));
                let (done, total) =
                    layers.values().fold((0, 0), |sum, layer| (sum.0 + layer.0, sum.1 + layer.1));
                (reporter.progress)(&format!("{} of {} MiB", done >> 20, total >> 20), true);
            } else if let Some(status) = step.status {
                (reporter.progress)(&status, true);
            }
        }
        if self.has_image(image).await { Ok(()) } else { Err(failed("the engine did not keep it")) }
    }

    /// The error is what the build last said.
    pub(super) async fn build_from(
        &self,
        options: BuildImageOptions,
        context: File,
        show: &(dyn Fn(&str) + Sync),
    ) -> std::result::Result<(), String> {
        let body = bollard::body_try_stream(ReaderStream::with_capacity(
            tokio::fs::File::from_std(context),
            256 << 10,
        ));
        let options =
            BuildImageOptions { dockerfile: "Dockerfile".to_owned(), rm: true, forcerm: true, ..options };
        let (mut steps, mut last) = (self.api.build_image(options, None, Some(body)), VecDeque::new());
        while let Some(step) = steps.next().await {
            let said = match step {
                Ok(step) => step.stream.unwrap_or_default(),
                Err(error) => return Err([Vec::from(last), vec![cause(error)]].concat().join(" | ")),
            };
            let plain = said.replace("\x1b[91m", "").replace("\x1b[0m", "");
            for line in
                plain.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("--"))
            {
                show(line);
                last.push_back(line.chars().take(300).collect::<String>());
                last.drain(..last.len().saturating_sub(LAST_LINES));
            }
        }
        Ok(())
    }
}

/// A build's context, in a file without a name.
pub(super) async fn pack(
    dockerfile: String,
    fill: impl FnOnce(&mut Context) -> io::Result<()> + Send + 'static,
) -> Result<File> {
    let pack = move || {
        let mut context = Context::new(tempfile::tempfile()?);
        context.sparse(false);
        add_file(&mut context, "Dockerfile", dockerfile.as_bytes())?;
        fill(&mut context)?;
        let mut file = context.into_inner()?;
        file.rewind().map(|()| file)
    };
    blocking(move || pack().or_else(|error| fail!("cannot gather the files of a build: {error}"))).await
}

fn add_file(context: &mut Context, name: &str, content: &[u8]) -> io::Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_size(content.len() as u64);
    header.set_mode(0o644);
    context.append_data(&mut header, name, content)
}

/// Those that `docker login` or `podman login` has kept for the image's registry.
fn credentials(image: &str) -> Option<DockerCredentials> {
    let named = image
        .split_once('/')
        .map(|(first, _)| first)
        .filter(|first| first.contains(['.', ':']) || *first == "localhost");
    let registry = named.unwrap_or("docker.io");
    let found = docker_credential::get_credential(registry)
        .or_else(|_| docker_credential::get_podman_credential(registry));
    let mut credentials =
        DockerCredentials { serveraddress: Some(registry.to_owned()), ..Default::default() };
    match found.ok()? {
        DockerCredential::IdentityToken(token) => credentials.identitytoken = Some(token),
        DockerCredential::UsernamePassword(user, password) => {
            (credentials.username, credentials.password) = (Some(user), Some(password))
        }
    }
    Some(credentials)
}
