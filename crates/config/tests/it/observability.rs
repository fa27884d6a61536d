//! `storage`, `audit` and `telemetry`, from files, flags and variables.

use std::time::Duration;

use tollhouse_config::{ObservabilityFlags, Protocol, Secret, Telemetry};

use crate::support::{Case, check, file, yaml};

const VMCP: &str = "name: v\ngroupRef: g\nbackends: [{name: a, url: 'http://h', transport: sse}]
incomingAuth: {type: anonymous}\noutgoingAuth: {source: inline}\naggregation: {conflictResolution: prefix}\n";

fn with_flags(mut case: Case, set: impl FnOnce(&mut ObservabilityFlags)) -> Case {
    set(&mut case.inputs.observability);
    case
}

fn urls(telemetry: &Telemetry) -> [Option<String>; 2] {
    [(&telemetry.traces, "/v1/traces"), (&telemetry.metrics, "/v1/metrics")]
        .map(|(signal, path)| telemetry.url_of(signal, path).map(String::from))
}

#[test]
fn storage_is_checked_and_its_secrets_are_not_shown() {
    let case = file("sub/t.yaml", "servers: {}\nstorage: {database: 'sqlite://a b.db', sessions: memory}");
    assert_eq!(case.config().storage.sqlite_file(), Some(case.path("sub/a b.db")));
    case.assert_round_trip();
    for (settings, fault) in [
        ("{database: 'postgres://u:hunter2@h/d'}", "error t.yaml:1:11 | needs `storage.key`"),
        ("{database: 'mysql://u:hunter2@h/d'}", "error t.yaml:1:21 | a SQLite file or a PostgreSQL URL"),
        ("{database: 'sqlite::memory:'}", "error t.yaml:1:21 | a file's path"),
        ("{key: hunter2}", "error t.yaml:1:16 | at least 32 characters"),
        ("{sessions: 'redis://:hunter2@h'}", "error t.yaml:1:11 | Redis needs `storage.key`"),
    ] {
        let case = yaml(&format!("storage: {settings}\nservers: {{}}"));
        check(&case, &[fault]);
        assert!(!case.load().unwrap_err().to_string().contains("hunter2"));
    }
}

#[test]
fn a_flag_overrides_the_file_which_overrides_toolhives_settings_and_those_the_variables() {
    let user = "registry_url: x\notel: {endpoint: 'http://user:1', insecure: true, sampling-rate: 0.3, metrics-enabled: null, env-vars: [A]}";
    let of = |text: &str, has_user: bool, flag: Option<&str>| {
        let case = yaml(text)
            .var("OTEL_EXPORTER_OTLP_ENDPOINT", "https://variable:1/base/")
            .beside(".toolhive/config.yaml", user);
        let home = case.path(if has_user { "" } else { "nobody" });
        let case = with_flags(case.var("HOME", home.to_str().unwrap()), |flags| {
            flags.endpoint = flag.map(String::from)
        });
        let telemetry = case.config().telemetry;
        format!(
            "{} {} {:?}",
            urls(&telemetry)[0].clone().unwrap(),
            telemetry.sampling_rate,
            telemetry.service_name
        )
    };
    let own = "servers: {}\ntelemetry: {otlp_endpoint: 'https://file:1', sampling_rate: 0.5}";
    assert_eq!(of("servers: {}", false, None), "https://variable:1/base/v1/traces 1 None");
    assert_eq!(of("servers: {}", true, None), r#"http://user:1/v1/traces 0.3 Some("toolhive-mcp-proxy")"#);
    assert_eq!(of(own, true, None), "https://file:1/v1/traces 0.5 None");
    assert_eq!(of(own, true, Some("flag:1")), r#"http://flag:1/v1/traces 0.5 Some("toolhive-mcp-proxy")"#);
    assert_eq!(
        of("servers: {s: {command: c}}", false, Some("http://flag:1")),
        r#"https://flag:1/v1/traces 0.1 Some("thv-s")"#
    );
}

#[test]
fn the_standard_variables_are_read() {
    let case = yaml("servers: {}")
        .var("OTEL_EXPORTER_OTLP_ENDPOINT", "http://c:4317")
        .var("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")
        .var("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://t/spans")
        .var("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Basic%20a==, b=${c}")
        .var("OTEL_RESOURCE_ATTRIBUTES", "service.name=less")
        .var("OTEL_SERVICE_NAME", "more")
        .var("OTEL_METRICS_EXPORTER", "none")
        .var("OTEL_BSP_SCHEDULE_DELAY", "250")
        .var("OTEL_TRACES_SAMPLER", "traceidratio")
        .var("OTEL_TRACES_SAMPLER_ARG", "0.25");
    let telemetry = case.config().telemetry;
    assert_eq!(urls(&telemetry), [Some("http://t/spans".to_owned()), None]);
    assert_eq!(telemetry.headers.values().map(Secret::expose).collect::<Vec<_>>(), ["Basic a==", "${c}"]);
    assert_eq!((telemetry.protocol, telemetry.service_name.as_deref()), (Protocol::Grpc, Some("more")));
    assert_eq!(
        (telemetry.sampling_rate, telemetry.follow_parent, telemetry.traces.interval),
        (0.25, false, Some(Duration::from_millis(250)))
    );
    let case = case.var("OTEL_SDK_DISABLED", "TRUE").var("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip");
    assert_eq!(urls(&case.config().telemetry), [None, None]);
    check(&case, &["warning - | `OTEL_EXPORTER_OTLP_COMPRESSION` is ignored"]);
}

#[test]
fn wrong_flags_are_refused_in_toolhives_words() {
    let message = |set: fn(&mut ObservabilityFlags)| {
        with_flags(yaml("servers: {}"), set).load().unwrap_err().to_string()
    };
    for (message, expected) in [
        (
            message(|flags| flags.custom_attributes = Some("a=1,x".into())),
            "invalid attribute format 'x': expected key=value",
        ),
        (message(|flags| flags.custom_attributes = Some("=x".into())), "empty attribute key in '=x'"),
        (message(|flags| flags.sampling_rate = Some("1.5".into())), "between 0.0 and 1.0"),
        (message(|flags| flags.headers = vec![Secret::new("hunter2")]), "has no `=`"),
        (message(|flags| flags.headers = vec![Secret::new("a b=hunter2")]), "not a valid header name"),
        (
            message(|flags| {
                (flags.endpoint, flags.tracing_enabled, flags.metrics_enabled) =
                    (Some("c:1".into()), Some(false), Some(false))
            }),
            "OTLP endpoint is configured but both tracing and metrics are disabled",
        ),
    ] {
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn a_vmcp_files_telemetry_and_audit_are_lowered() {
    let blocks = "telemetry: {endpoint: 'https://c:4318', insecure: true, tracingEnabled: true, serviceVersion: '2', enablePrometheusMetricsPath: true}
audit: {eventTypes: [sse_connection], maxDataSize: 0, logFile: events.log}";
    let case = file("v.yaml", format!("{VMCP}{blocks}"));
    let config = case.config();
    assert_eq!(urls(&config.telemetry), [Some("http://c:4318/v1/traces".to_owned()), None]);
    assert_eq!(
        (
            config.telemetry.sampling_rate,
            config.telemetry.public,
            &*config.telemetry.attributes["service.version"]
        ),
        (0.05, true, "2")
    );
    let events = config.audit.events.unwrap();
    assert_eq!(
        (&*events.component, events.max_data_size, events.file),
        ("vmcp-server", 1024, Some(case.path("events.log")))
    );
    case.assert_round_trip();
    assert_eq!(file("v.yaml", format!("{VMCP}audit: {{enabled: false}}")).config().audit.events, None);
    let flagged = with_flags(file("v.yaml", VMCP), |flags| flags.enable_audit = true);
    assert_eq!(flagged.config().audit.events.unwrap().component, "vmcp-server");
}

#[test]
fn a_faulty_audit_configuration_is_refused_where_it_is_wrong() {
    for (settings, fault) in [
        (r#"{"eventTypes": ["x"]}"#, "error a.json:1:17 | unknown event type: x"),
        (
            r#"{"excludeEventTypes": ["mcp_pong"]}"#,
            "error a.json:1:24 | unknown exclude event type: mcp_pong | `mcp_ping`",
        ),
        (r#"{"maxDataSize": -1}"#, "error a.json:1:17 | maxDataSize cannot be negative"),
        (r#"{"maxDelegationDepth": 0}"#, "error a.json:1:24 | from 1"),
        (r#"{"logFile": "absent/a.log"}"#, "error a.json:1:13 | its folder does not exist"),
        (r#"{"logfile": "a.log"}"#, "error a.json:1:2 | `logFile`"),
    ] {
        check(
            &with_flags(yaml("servers: {}").beside("a.json", settings), |flags| {
                flags.audit_config = Some("a.json".into())
            }),
            &[fault],
        );
    }
}
