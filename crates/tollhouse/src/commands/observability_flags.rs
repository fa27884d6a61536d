//! ToolHive's flags for auditing and telemetry. A switch is on by itself, and off as `--flag=false`.

use std::path::PathBuf;

use clap::Args;
use tollhouse_config::{ObservabilityFlags, Secret};

#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Audit events and telemetry")]
pub(crate) struct Flags {
    /// Also write ToolHive's audit events, to stdout
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    enable_audit: Option<bool>,
    /// A ToolHive audit configuration, which says what events to write and where
    #[arg(long, value_name = "FILE")]
    audit_config: Option<PathBuf>,
    /// The OTLP collector, reached with TLS unless `--otel-insecure` is given
    #[arg(long, value_name = "HOST:PORT")]
    otel_endpoint: Option<String>,
    /// Reach the collector without TLS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    otel_insecure: Option<bool>,
    /// A header for the collector; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    otel_headers: Vec<String>,
    /// Whether traces go to the collector [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    otel_tracing_enabled: Option<bool>,
    /// Whether metrics go to the collector [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    otel_metrics_enabled: Option<bool>,
    /// The share of traces that is kept [default with `--otel-endpoint`: 0.1]
    #[arg(long, value_name = "0..1", allow_negative_numbers = true)]
    otel_sampling_rate: Option<String>,
    /// The `service.name` of traces and metrics
    #[arg(long, value_name = "NAME")]
    otel_service_name: Option<String>,
    /// Further resource attributes
    #[arg(long, value_name = "KEY=VALUE,...")]
    otel_custom_attributes: Option<String>,
    /// Environment variables for spans to carry; may be repeated
    #[arg(long, value_name = "NAME,...")]
    otel_env_vars: Vec<String>,
    /// Whether spans also carry the older attribute names [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    otel_use_legacy_attributes: Option<bool>,
    /// Serve `/metrics` and `/status` without the admin token, also beyond loopback
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    otel_enable_prometheus_metrics_path: Option<bool>,
}

impl From<Flags> for ObservabilityFlags {
    fn from(flags: Flags) -> Self {
        Self {
            enable_audit: flags.enable_audit.unwrap_or_default(),
            audit_config: flags.audit_config,
            endpoint: flags.otel_endpoint,
            service_name: flags.otel_service_name,
            tracing_enabled: flags.otel_tracing_enabled,
            metrics_enabled: flags.otel_metrics_enabled,
            sampling_rate: flags.otel_sampling_rate,
            headers: flags.otel_headers.into_iter().map(Secret::new).collect(),
            insecure: flags.otel_insecure,
            enable_prometheus_metrics_path: flags.otel_enable_prometheus_metrics_path,
            env_vars: flags.otel_env_vars,
            custom_attributes: flags.otel_custom_attributes,
            use_legacy_attributes: flags.otel_use_legacy_attributes,
        }
    }
}
