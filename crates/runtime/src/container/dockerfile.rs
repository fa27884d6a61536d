//! The Dockerfile for a package. The user's text is only ever an element of a JSON list, which no shell reads.

use std::fmt::Write;

use serde_json::json;
use tollhouse_config::Scheme;

use crate::Recipe;
use crate::recipe::DOTNET_VARIABLES;

pub(super) const CERTIFICATES: &str = "ca.pem";
pub(super) const SOURCE: &str = "source";
/// The label of a build's first stage, and the argument that gives its value.
pub(super) const STAGE: (&str, &str) = ("tollhouse-stage", "TOLLHOUSE_BUILD");

/// `git` and certificates are a convenience, so a base that cannot add them still builds.
const ADD_PACKAGES: &str = "add() { if command -v apk; then apk add --no-cache \"$@\"; \
    elif command -v apt-get; then apt-get update && apt-get install -y --no-install-recommends \"$@\" && rm -rf /var/lib/apt/lists/*; \
    else echo 'The base image has neither apk nor apt-get' >&2; false; fi; }; \
    command -v git || add git ca-certificates || true; [ $# = 0 ] || add \"$@\"";
const ADD_USER: &str = "echo appuser:x:10001:10001::/home/appuser:/bin/sh >>/etc/passwd && echo appuser:x:10001: >>/etc/group \
    && mkdir -p /home/appuser && chmod 1777 /home/appuser";
const TRUST: &str = "mkdir -p /etc/ssl/certs && cat /usr/local/share/ca-certificates/tollhouse.crt >>/etc/ssl/certs/ca-certificates.crt";
/// Finds the program as `npx` would, without the seconds that it takes at each start.
const LINK_PROGRAM: &str = "const name = Object.keys(require('./package.json').dependencies)[0], short = name.split('/').pop(); \
    const bin = require('./node_modules/' + name + '/package.json').bin; if (!bin) throw name + ' has no program'; \
    require('fs').symlinkSync('node_modules/.bin/' + (typeof bin == 'string' || bin[short] ? short : Object.keys(bin)[0]), 'mcp-server')";
const INSTALL_UV: &str = "command -v uv || { python3 -m pip install --no-cache-dir --target /opt/uv uv && ln -s /opt/uv/bin/uv /usr/bin/uv; }";

/// The image to build on, and the one to run on.
pub(super) fn bases(recipe: &Recipe) -> [&str; 2] {
    match (&recipe.build.base_image, recipe.package.scheme) {
        (Some(base), _) => [base; 2].map(String::as_str),
        (None, Scheme::Npx) => ["node:24-alpine"; 2],
        (None, Scheme::Uvx) => ["python:3.14-slim"; 2],
        (None, Scheme::Dnx) => ["mcr.microsoft.com/dotnet/sdk:10.0", "mcr.microsoft.com/dotnet/aspnet:10.0"],
        (None, Scheme::Go) => ["golang:1.26-alpine", "alpine:3"],
    }
}

/// `args` come before those that the image is run with.
pub fn dockerfile(recipe: &Recipe, args: &[String]) -> String {
    let run = |words: &[&str], more: &[String]| {
        format!(
            "RUN {}\n",
            json!(words.iter().copied().chain(more.iter().map(String::as_str)).collect::<Vec<_>>())
        )
    };
    let shell = |script: &str, more: &[String]| run(&["sh", "-c", script, "sh"], more);
    let mut common = String::new();
    if recipe.build.ca_file.is_some() {
        let _ = writeln!(common, "COPY {CERTIFICATES} /usr/local/share/ca-certificates/tollhouse.crt");
        common += &shell(TRUST, &[]);
        let names = ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "PIP_CERT", "REQUESTS_CA_BUNDLE"];
        let _ = writeln!(
            common,
            "ENV {}",
            names.map(|name| format!("{name}=/etc/ssl/certs/ca-certificates.crt")).join(" ")
        );
    }
    if recipe.package.scheme == Scheme::Dnx {
        let _ = writeln!(
            common,
            "ENV {}",
            DOTNET_VARIABLES.map(|(name, value)| format!("{name}={value}")).join(" ")
        );
    }
    common += &shell(ADD_PACKAGES, &recipe.build.packages);
    let requirement = [recipe.package.requirement()];
    let (install, program) = match (recipe.package.scheme, recipe.local_module()) {
        (Scheme::Npx, _) => (
            run(&["npm", "install", "--prefix", "/app", "--no-audit", "--no-fund", "--"], &requirement)
                + &run(&["node", "-e", LINK_PROGRAM], &[]),
            "/app/mcp-server".to_owned(),
        ),
        (Scheme::Uvx, _) => {
            let with = recipe.build.with.iter().flat_map(|spec| ["--with".to_owned(), spec.clone()]);
            let program = format!("/app/bin/{}", recipe.package.name());
            let steps = [
                shell(INSTALL_UV, &[]),
                "ENV UV_TOOL_DIR=/app/tools UV_TOOL_BIN_DIR=/app/bin UV_PYTHON_INSTALL_DIR=/app/python UV_COMPILE_BYTECODE=1\n".to_owned(),
                run(&["uv", "tool", "install", "--no-cache"], &with.chain(requirement).collect::<Vec<_>>()),
                run(&["ls", &program], &[]),
            ];
            (steps.concat(), program)
        }
        (Scheme::Dnx, _) => (
            run(&["dotnet"], &recipe.dotnet_arguments()) + &shell("ln -s /app/bin/* /app/mcp-server", &[]),
            "/app/mcp-server".to_owned(),
        ),
        (Scheme::Go, Some((_, inside))) => (
            format!(
                "COPY {SOURCE} /source\nWORKDIR /source\n{}",
                run(&["go", "build", "-buildvcs=false", "-o", "/app/mcp-server", &inside], &[])
            ),
            "/app/mcp-server".to_owned(),
        ),
        (Scheme::Go, None) => (
            shell("GOBIN=/built go install \"$1\" && mv /built/* /app/mcp-server", &requirement),
            "/app/mcp-server".to_owned(),
        ),
    };
    // Their values are given to the build, and stay in the history of its first stage, which is removed afterwards.
    let names =
        recipe.build.env.keys().filter(|name| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'));
    let arguments = names.fold(format!("ARG {1}\nLABEL {0}=${1}\n", STAGE.0, STAGE.1), |lines, name| {
        lines + "ARG " + name + "\n"
    });
    let ([builder, runner], user) = (bases(recipe), shell(ADD_USER, &[]));
    let entrypoint = json!([&[program], args].concat());
    format!(
        "FROM {builder} AS builder\nUSER root\n{common}{arguments}WORKDIR /app\n{install}\n\
         FROM {runner}\nUSER root\n{common}{user}COPY --from=builder /app /app\nWORKDIR /app\nUSER appuser\nENTRYPOINT {entrypoint}\n"
    )
}
