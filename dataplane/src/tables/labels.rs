//! What our own VNIs and MPLS labels stand for.

use std::sync::Arc;

use super::{CircuitId, DestinationId, ServiceId, table::Table};
use crate::encap::Framing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Meaning {
    /// A bridge's service label. Its VNI takes its flooded frames too.
    Bridge(ServiceId),
    Vpws(CircuitId),
    /// The redirect label or VNI of a circuit (fast-reroute draft §5).
    Reroute(CircuitId),
    Flood(ServiceId),
    /// An ESI label. It has the `split_horizon_argument` of the circuits that it filters.
    SplitHorizon(u16),
    /// At a border: it is replaced with the label of this destination's one path (§7.3).
    Swap(DestinationId),
    /// The transport label that leads to this node.
    Node,
    /// The label or the VNI of an IP-VRF.
    Vrf(ServiceId),
}

#[derive(Clone, Copy)]
pub(crate) struct Assignment {
    pub meaning: Meaning,
    pub framing: Framing,
}

const PAGE: usize = 1024;

/// A table in pages, since labels come in a few dense runs. A lookup is two loads, and a change
/// copies one page.
#[derive(Clone, Default)]
pub(crate) struct Labels {
    pages: Table<usize, Arc<[Option<Assignment>; PAGE]>>,
    /// The label that means `Node`. Without one it is zero, the explicit null, which means the same.
    pub node: u32,
    /// It has ever had a label.
    pub is_in_use: bool,
}

impl Labels {
    #[inline(always)]
    pub fn get(&self, label: u32) -> Option<&Assignment> {
        self.pages.get(label as usize / PAGE)?.get(label as usize % PAGE)?.as_ref()
    }

    pub(super) fn set(&mut self, label: u32, assignment: Option<Assignment>) {
        let (page, place) = (label as usize / PAGE, label as usize % PAGE);
        if self.pages.get(page).is_none() {
            self.pages.set(page, Some(Arc::new([None; PAGE])));
        }
        if let Some(entry) =
            self.pages.get_mut(page).and_then(|it| Arc::make_mut(it).get_mut(place))
        {
            *entry = assignment;
        }
        if assignment.is_some_and(|it| it.meaning == Meaning::Node) {
            self.node = label;
        } else if self.node == label {
            self.node = 0;
        }
        self.is_in_use = true;
    }
}
