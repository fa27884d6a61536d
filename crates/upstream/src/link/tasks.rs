//! The tasks that a link's server is still working on, after the calls that made them have been answered.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tollhouse_wire::names::meta;
use tollhouse_wire::{Message, Object};

use super::calls::ABANDONED_FOR;

/// For a task whose end we never hear of. Its `ttl` is no guide: that is how long its record is kept, and the
/// work can go on for longer.
const LONGEST: Duration = Duration::from_hours(1);
const PER_USER: usize = 256;
const LONGEST_ID: usize = 1024;

/// When each of a user's tasks lapses. Those that do not fit share the empty id, and can only lapse.
type Lapses = HashMap<String, Instant>;

#[derive(Default)]
pub(super) struct Unfinished(HashMap<Arc<str>, Lapses>);

impl Unfinished {
    /// An answer may echo what its caller sent, so it can end no task but that user's own.
    pub(super) fn note_answer(&mut self, user: &Arc<str>, answer: &Message) {
        let result = answer.result();
        let created = result
            .object("task")
            .or_else(|| result.string("resultType").filter(|kind| kind == "task").map(|_| result.clone()));
        if let Some(task) = created {
            return self.begin(user, &task);
        }
        let Some(tasks) = self.0.get_mut(user) else { return };
        if result.get("status").is_some() {
            return apply_status(tasks, &result);
        }
        // Without a status, it is the result of `tasks/result`, which comes at the task's end.
        let finished =
            result.get("_meta").and_then(|given| given.get(meta::RELATED_TASK)?.get("taskId")?.as_str());
        if let Some(id) = finished.filter(|id| !id.is_empty()) {
            tasks.remove(&*id);
        }
    }

    pub(super) fn note_status(&mut self, task: &Object) {
        for tasks in self.0.values_mut() {
            apply_status(tasks, task);
        }
    }

    pub(super) fn users(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0
            .iter()
            .filter(|(_, tasks)| tasks.values().any(|until| *until > Instant::now()))
            .map(|(user, _)| user)
    }

    fn begin(&mut self, user: &Arc<str>, task: &Object) {
        let now = Instant::now();
        self.0.retain(|_, tasks| {
            tasks.retain(|_, until| *until > now);
            !tasks.is_empty()
        });
        let tasks = self.0.entry(user.clone()).or_default();
        let id = task
            .string("taskId")
            .filter(|id| id.len() <= LONGEST_ID && tasks.len() < PER_USER)
            .unwrap_or_default();
        tasks.insert(id.into_owned(), now + LONGEST);
        apply_status(tasks, task);
    }
}

fn apply_status(tasks: &mut Lapses, task: &Object) {
    let Some(id) = task.string("taskId").filter(|id| !id.is_empty()) else { return };
    match task.string("status").as_deref() {
        Some("completed" | "failed") => {
            tasks.remove(&*id);
        }
        // As with a cancelled call, the work may not have stopped yet.
        Some("cancelled") => {
            if let Some(until) = tasks.get_mut(&*id) {
                *until = (Instant::now() + ABANDONED_FOR).min(*until);
            }
        }
        _ => {}
    }
}
