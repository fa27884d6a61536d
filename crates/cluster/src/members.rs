//! Which nodes there are. Time is counted in this node's own beats as they come back, so while it hears nothing
//! it gives nobody up.

use std::collections::HashMap;

use crate::NodeId;

/// After this many, a silent node is gone.
const SILENT_BEATS: u64 = 4;
/// After this many, it may have died.
const OVERDUE_BEATS: u64 = 2;
/// Others answer a node's first beat at once.
const BEATS_TO_KNOW_ALL: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Ready,
    /// It finishes what it has, and should be given nothing new to keep.
    Leaving,
    Gone,
}

#[derive(Default)]
pub(crate) struct Members {
    /// Each with the count at which it was last heard.
    others: HashMap<NodeId, (Standing, u64)>,
    own_beats: u64,
    /// The count at which the store was last connected to.
    connected_at: u64,
}

impl Members {
    /// Nothing, if it is too early to tell.
    pub(crate) fn standing_of(&self, node: NodeId) -> Option<Standing> {
        let known = self.others.get(&node).map(|(standing, _)| *standing);
        known.or((self.own_beats >= self.connected_at + BEATS_TO_KNOW_ALL).then_some(Standing::Gone))
    }

    pub(crate) fn is_overdue(&self, node: NodeId) -> bool {
        self.others.get(&node).is_some_and(|(_, heard_at)| self.own_beats - heard_at >= OVERDUE_BEATS)
    }

    pub(crate) fn with_standing(&self, wanted: &[Standing]) -> Vec<NodeId> {
        self.others
            .iter()
            .filter(|(_, (standing, _))| wanted.contains(standing))
            .map(|(node, _)| *node)
            .collect()
    }

    pub(crate) fn has_heard_itself(&self) -> bool {
        self.own_beats > 0
    }

    /// A beat that was overtaken takes nothing back.
    pub(crate) fn hear(&mut self, node: NodeId, standing: Standing) {
        let known = self.others.entry(node).or_insert((standing, 0));
        if known.0 == Standing::Ready || standing == Standing::Gone {
            known.0 = standing;
        }
        known.1 = self.own_beats;
    }

    pub(crate) fn hear_itself(&mut self) {
        self.own_beats += 1;
        let now = self.own_beats;
        self.others.retain(|_, (_, heard_at)| now - *heard_at <= SILENT_BEATS);
    }

    /// The others have to connect again too.
    pub(crate) fn forgive_silence(&mut self) {
        self.connected_at = self.own_beats;
        self.others.values_mut().for_each(|(_, heard_at)| *heard_at = self.own_beats);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_node_is_overdue_before_it_is_gone() {
        let (mut members, node) = (Members::default(), NodeId(1));
        members.hear(node, Standing::Ready);
        let course = [(); 5].map(|()| {
            members.hear_itself();
            (members.is_overdue(node), members.standing_of(node) == Some(Standing::Gone))
        });
        assert_eq!(course, [(false, false), (true, false), (true, false), (true, false), (false, true)]);
    }
}
