//! The official conformance suite, run through the gateway.

use serde_json::json;

use crate::support::*;

/// Gives the suite's report. It exits with 1 if a required scenario fails.
fn run_suite(selection: [&str; 2]) -> String {
    let server = conformance_server();
    let gateway = Gateway::start(json!({"servers": {"subject": {"url": server.url}}}));
    run_against(&gateway.url(), selection)
}

fn run_against(url: &str, selection: [&str; 2]) -> String {
    let (mut suite, folder) = (conformance_suite(), Project::empty());
    suite.args(["server", "--url", url]).args(selection).current_dir(folder.path(""));
    Output::of(suite.env("NO_COLOR", "1"), "").success()
}

fn required_passes(revision: &str) -> usize {
    let server = conformance_server();
    required_passes_at(&Gateway::start(json!({"servers": {"subject": {"url": server.url}}})).url(), revision)
}

/// The summary has a line for each scenario, and repeats those that are not required, indented.
pub fn required_passes_at(url: &str, revision: &str) -> usize {
    let report = run_against(url, ["--requirements", revision]);
    let count = |start| report.lines().filter(|line| line.starts_with(start)).count();
    count("✓ ") - count("  ✓ ")
}

#[test]
fn every_required_scenario_of_2025_11_25_passes() {
    assert_eq!(required_passes("2025-11-25"), 30);
}

#[test]
fn every_required_scenario_of_2026_07_28_passes() {
    assert_eq!(required_passes("2026-07-28"), 37);
}

#[test]
fn the_header_validation_scenarios_pass() {
    assert_has(run_suite(["--scenario", "http-header-validation"]), "Passed: 14/14, 0 failed");
    assert_has(run_suite(["--scenario", "http-custom-header-server-validation"]), "Passed: 10/10, 0 failed");
}

/// The suite skips the one further scenario, on status notifications.
pub const TASK_SCENARIOS: [&str; 9] = [
    "lifecycle",
    "capability-negotiation",
    "wire-fields",
    "request-state-removal",
    "mrtr-input",
    "request-headers",
    "dispatch-and-envelope",
    "required-task-error",
    "mrtr-composition",
];

fn pass_task_scenarios(server_era: Era, scenarios: &[&str]) {
    let server = task_server(server_era);
    let gateway = Gateway::start(json!({"servers": {"subject": {"url": server.url}}}));
    pass_task_scenarios_at(&gateway.url(), scenarios);
}

pub fn pass_task_scenarios_at(url: &str, scenarios: &[&str]) {
    for scenario in scenarios {
        let report = run_against(url, ["--scenario", &format!("tasks-{scenario}")]);
        assert_has(&report, ", 0 failed");
        assert_lacks(&report, "Passed: 0/");
    }
}

#[test]
fn the_task_scenarios_pass_in_front_of_a_stateless_server() {
    pass_task_scenarios(Era::Stateless, &TASK_SCENARIOS);
}

/// The last one needs a tool that asks by `input_required`.
#[test]
fn the_task_scenarios_pass_in_front_of_a_session_server() {
    pass_task_scenarios(Era::Session, &TASK_SCENARIOS[..8]);
}
