#![cfg(test)]

mod checks;
mod clients;
mod converting;
mod documentation;
mod faults;
mod identity;
mod model;
mod observability;
mod policies;
mod properties;
mod run_configs;
mod samples;
mod saved_files;
mod secrets;
mod session_store;
mod support;
mod toolhive;
