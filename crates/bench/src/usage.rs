//! The CPU time and memory of a process and its descendants, from `/proc`.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub(crate) struct CpuReading {
    /// User and system time by thread, to the nanosecond. A thread that ends takes its figure with it.
    threads: HashMap<u32, Duration>,
    /// The total in clock ticks, which is coarse but keeps the time of ended threads and children.
    ticks: u32,
}

impl CpuReading {
    pub(crate) fn take(root: u32) -> Result<Self> {
        let mut reading = Self { threads: HashMap::new(), ticks: 0 };
        for process in tree(root) {
            reading.ticks += stat(process).map_or(0, |stat| stat.ticks);
            let threads = numbered_entries(&format!("/proc/{process}/task"));
            reading.threads.extend(threads.filter_map(|thread| Some((thread, run_time(process, thread)?))));
        }
        ensure!(!reading.threads.is_empty(), "`/proc/{root}/schedstat` cannot be read");
        Ok(reading)
    }

    pub(crate) fn since(&self, earlier: &Self) -> Duration {
        let before = |thread| earlier.threads.get(thread).copied().unwrap_or_default();
        let precise: Duration =
            self.threads.iter().map(|(thread, time)| time.saturating_sub(before(thread))).sum();
        // User and system ticks are each rounded, so the difference can be two too many.
        let certain_ticks = self.ticks.saturating_sub(earlier.ticks).saturating_sub(2);
        let tick = Duration::from_nanos(1_000_000_000 / rustix::param::clock_ticks_per_second());
        precise.max(tick * certain_ticks)
    }
}

pub(crate) fn resident_mib(root: u32) -> Result<f64> {
    memory_mib(&tree(root), "VmRSS:")
}

/// Without its descendants.
pub(crate) fn own_resident_mib(process: u32) -> Result<f64> {
    memory_mib(&[process], "VmRSS:")
}

/// What it shares with no other process of the same program.
pub(crate) fn own_data_mib(process: u32) -> Result<f64> {
    memory_mib(&[process], "RssAnon:")
}

pub(crate) fn peak_resident_mib(root: u32) -> Result<f64> {
    memory_mib(&tree(root), "VmHWM:")
}

fn memory_mib(processes: &[u32], field: &str) -> Result<f64> {
    let kib = |process: u32| -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()
    };
    let total = processes.iter().copied().filter_map(kib).reduce(|sum, kib| sum + kib);
    Ok(total.with_context(|| format!("none of the processes {processes:?} has `{field}` in `/proc`"))?
        / 1024.0)
}

struct Stat {
    parent: u32,
    ticks: u32,
}

fn stat(process: u32) -> Option<Stat> {
    let line = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    // The program's name is in parentheses, and may hold spaces.
    let fields: Vec<_> = line.rsplit_once(')')?.1.split_whitespace().collect();
    let own_and_reaped = fields.get(11..15)?.iter().map(|ticks| ticks.parse::<u32>().ok());
    Some(Stat { parent: fields.get(1)?.parse().ok()?, ticks: own_and_reaped.sum::<Option<u32>>()? })
}

fn run_time(process: u32, thread: u32) -> Option<Duration> {
    let line = fs::read_to_string(format!("/proc/{process}/task/{thread}/schedstat")).ok()?;
    line.split(' ').next()?.parse().ok().map(Duration::from_nanos)
}

fn tree(root: u32) -> Vec<u32> {
    let parents: Vec<_> = numbered_entries("/proc").filter_map(|id| Some((id, stat(id)?.parent))).collect();
    let mut members = vec![root];
    let mut visited = 0;
    while let Some(&member) = members.get(visited) {
        members.extend(parents.iter().filter(|(_, parent)| *parent == member).map(|(id, _)| id));
        visited += 1;
    }
    members
}

fn numbered_entries(folder: &str) -> impl Iterator<Item = u32> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}
