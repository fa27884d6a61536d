//! The tasks that a link's server is still working on, after the calls that made them have been answered.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tollhouse_wire::names::meta;
use tollhouse_wire::{Json, Message, Object};

/// For a task whose end we never hear of.
const LONGEST: Duration = Duration::from_hours(1);
const PER_USER: usize = 256;
const LONGEST_ID: usize = 1024;

/// For each user, when each task lapses. Those that do not fit share the empty id, and can only lapse.
#[derive(Default)]
pub(super) struct Unfinished(HashMap<Arc<str>, HashMap<String, Instant>>);

impl Unfinished {
    pub(super) fn note_answer(&mut self, user: &Arc<str>, answer: &Message) {
        let result = answer.result();
        let created = result
            .object("task")
            .or_else(|| result.string("resultType").filter(|kind| kind == "task").map(|_| result.clone()));
        let Some(task) = created else {
            // Only the result of `tasks/result` names its task in this way, and it comes at the task's end.
            let finished =
                result.get("_meta").and_then(|given| given.get(meta::RELATED_TASK)?.get("taskId")?.as_str());
            finished.filter(|_| result.get("status").is_none()).inspect(|id| self.finish(id));
            return self.note_status(&result);
        };
        let given = ["ttl", "ttlMs"]
            .into_iter()
            .find_map(|key| task.get(key).and_then(Json::as_i64)?.try_into().ok());
        let until = Instant::now() + given.map_or(LONGEST, Duration::from_millis).min(LONGEST);
        self.0.retain(|_, tasks| {
            tasks.retain(|_, until| *until > Instant::now());
            !tasks.is_empty()
        });
        let tasks = self.0.entry(user.clone()).or_default();
        let id = task
            .string("taskId")
            .filter(|id| id.len() <= LONGEST_ID && tasks.len() < PER_USER)
            .unwrap_or_default();
        tasks.entry(id.into_owned()).and_modify(|earlier| *earlier = until.max(*earlier)).or_insert(until);
        self.note_status(&task);
    }

    pub(super) fn note_status(&mut self, task: &Object) {
        if task
            .string("status")
            .is_some_and(|status| matches!(&*status, "completed" | "failed" | "cancelled"))
        {
            task.string("taskId").inspect(|id| self.finish(id));
        }
    }

    pub(super) fn users(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0
            .iter()
            .filter(|(_, tasks)| tasks.values().any(|until| *until > Instant::now()))
            .map(|(user, _)| user)
    }

    fn finish(&mut self, id: &str) {
        for tasks in self.0.values_mut().filter(|_| !id.is_empty()) {
            tasks.remove(id);
        }
    }
}
