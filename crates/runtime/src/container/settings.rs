//! What the engine is asked for.

use std::collections::HashMap;
use std::path::Path;

use bollard::models::{
    ContainerCreateBody, HostConfig, HostConfigLogConfig, Mount, MountBindOptions, MountType, PortBinding,
};
use tollhouse_config::MountSource;

use super::engine::AUXILIARY;
use super::sweeper::OWNER;
use super::{MOST_PROCESSES, Prepared};
use crate::error::{Explain, Result};
use crate::mounts::Mounts;
use crate::program::kept_folder;
use crate::{INTERNAL, Program};

pub(super) fn of_relay(program: &Program, image: &str, owner: &str) -> ContainerCreateBody {
    let mut body = common(program, image, owner);
    body.cmd = Some(texts(&[INTERNAL, "relay"]));
    body.labels.get_or_insert_default().extend([
        (AUXILIARY.to_owned(), "true".to_owned()),
        ("toolhive-name".to_owned(), format!("{}-egress", program.name)),
    ]);
    let host = body.host_config.get_or_insert_default();
    // They hold only in its own empty network, and it gives up the first two once that is set up.
    host.cap_add = Some(texts(&["NET_ADMIN", "NET_RAW", "NET_BIND_SERVICE"]));
    (host.network_mode, host.readonly_rootfs, body.user) =
        (Some("none".to_owned()), Some(true), Some("0:0".to_owned()));
    body
}

/// Its network is left for the caller to set, if it has a relay.
pub(super) fn of_server(program: &Program, prepared: &Prepared, owner: &str) -> Result<ContainerCreateBody> {
    let (server, permissions) = (&program.server, &program.permissions);
    let mut body = common(program, &prepared.image, owner);
    let variables = program.variables(prepared.relay_image.as_ref().map(|_| &*program.gate));
    body.env = Some(variables.iter().map(|(name, value)| format!("{name}={value}")).collect());
    body.cmd = Some(server.args.clone()).filter(|args| !args.is_empty());
    body.user.clone_from(&prepared.user);
    let host = body.host_config.get_or_insert_default();
    host.mounts = Some(mounts(&Mounts::of(permissions)?)?);
    host.network_mode = Some(permissions.network.clone().unwrap_or("none".to_owned()));
    if permissions.privileged {
        (host.privileged, host.cap_drop) = (Some(true), None);
    }
    if permissions.network.as_ref().is_some_and(|network| network != "host") {
        let ports: Vec<_> = server
            .port
            .into_iter()
            .chain(server.publish.iter().map(|published| published.inside))
            .map(|port| format!("{port}/tcp"))
            .collect();
        let on_loopback =
            PortBinding { host_ip: Some("127.0.0.1".to_owned()), host_port: Some(String::new()) };
        host.port_bindings =
            Some(ports.iter().map(|port| (port.clone(), Some(vec![on_loopback.clone()]))).collect());
        body.exposed_ports = Some(ports);
    }
    Ok(body)
}

fn common(program: &Program, image: &str, owner: &str) -> ContainerCreateBody {
    let transport = program.server.transport_name();
    let is_isolated = program.permissions.network.is_none().to_string();
    let own = [
        ("toolhive", "true"),
        ("toolhive-name", &program.name),
        ("toolhive-transport", transport),
        ("toolhive-network-isolation", &is_isolated),
        (OWNER, owner),
    ];
    let mut labels: HashMap<_, _> = program.server.labels.clone().into_iter().collect();
    labels.extend(own.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let host = HostConfig {
        auto_remove: Some(true),
        cap_drop: Some(texts(&["ALL"])),
        security_opt: Some(texts(&["no-new-privileges", "label=disable"])),
        pids_limit: Some(MOST_PROCESSES.into()),
        // The engine's log would keep every message, and whatever secret the server prints.
        log_config: Some(HostConfigLogConfig { typ: Some("none".to_owned()), config: None }),
        ..Default::default()
    };
    ContainerCreateBody {
        image: Some(image.to_owned()),
        labels: Some(labels),
        open_stdin: Some(true),
        stdin_once: Some(true),
        attach_stdin: Some(true),
        attach_stdout: Some(true),
        attach_stderr: Some(true),
        host_config: Some(host),
        ..Default::default()
    }
}

fn mounts(mounts: &Mounts) -> Result<Vec<Mount>> {
    let text = |path: &Path| Some(path.to_string_lossy().into_owned());
    let bind = |source: &Path, target: &Path, is_writable: bool| Mount {
        typ: Some(MountType::BIND),
        source: text(source),
        target: text(target),
        read_only: Some(!is_writable),
        // Older engines would leave what is mounted below it writable.
        bind_options: Some(MountBindOptions { non_recursive: Some(!is_writable), ..Default::default() }),
        ..Default::default()
    };
    let mut all: Vec<_> = (mounts.binds.iter())
        .map(|mount| match &mount.source {
            MountSource::Path(path) => bind(path, &mount.target, mount.is_writable),
            MountSource::Volume(name) => Mount {
                typ: Some(MountType::VOLUME),
                bind_options: None,
                ..bind(name.as_ref(), &mount.target, mount.is_writable)
            },
        })
        .collect();
    if !mounts.hidden.is_empty() {
        // Not a tmpfs, into which Podman would copy what it covers.
        let folder = kept_folder("empty")?.join("folder");
        let file = folder.with_file_name("file");
        std::fs::create_dir_all(&folder)
            .and_then(|()| std::fs::write(&file, ""))
            .explain("cannot hide files")?;
        all.extend(
            mounts
                .hidden
                .iter()
                .map(|(place, is_folder)| bind(if *is_folder { &folder } else { &file }, place, false)),
        );
    }
    Ok(all)
}

fn texts(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| (*word).to_owned()).collect()
}
