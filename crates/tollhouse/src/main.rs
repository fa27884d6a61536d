//! The `tollhouse` command. Data goes to stdout and messages to stderr.

mod cli;
mod commands;
mod home;
mod logging;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Cli, Command};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let words: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    if let Some((_, role)) = words.split_first().filter(|(first, _)| *first == tollhouse_runtime::INTERNAL) {
        return tollhouse_runtime::run_internal(role);
    }
    let Cli { command, debug } = Cli::parse();
    let outcome = match command {
        Command::Serve(arguments) => commands::serve::run(*arguments),
        Command::Check(arguments) => commands::files::check(arguments),
        Command::Convert { file } => commands::files::convert(&file),
        Command::Schema => commands::files::schema(),
        Command::Audit(command) => commands::audit::run(command),
        Command::Policy(command) => commands::policy::run(command),
        Command::Hook(command) => commands::hook::run(command),
        Command::Login(arguments) => commands::login::run(&arguments),
        Command::Mcp(command) => commands::mcp::run(command),
        Command::Init(arguments) => commands::init::run(&arguments),
        Command::Workload(command) => commands::workload::run(*command, debug),
        Command::Search(arguments) => commands::registry::search(&arguments),
        Command::Registry(command) => commands::registry::run(command),
        Command::Config(command) => commands::registry::configure(command),
        Command::Group(command) => commands::group::run(command),
        Command::Vmcp(command) => commands::vmcp::run(command),
        Command::Secret(command) => commands::secret::run(command),
        Command::Client(command) => commands::client::run(&command),
        Command::Runtime(command) => commands::system::check_runtimes(&command),
        Command::Version(arguments) => commands::system::version(&arguments),
        Command::Upgrade(_) => Err(cli::out_for_now(&format!(
            "`{}`",
            words.iter().find(|word| !word.starts_with('-')).map_or("", String::as_str)
        ))),
    };
    logging::flush();
    outcome.unwrap_or_else(|error| {
        error.downcast_ref::<clap::Error>().inspect(|usage| usage.exit());
        terminal::print_error(&error);
        ExitCode::FAILURE
    })
}
