//! The router's side of traces, captures and flows.

use anyhow::{Result, ensure};

use super::router::Router;
use super::selection::Selection;
use crate::dataplane::order::Order;
use crate::protocol::current::{Flows, Request};
use crate::socket::feed::Feed;
use crate::sys::umem::{FRAME_CAPACITY, longest_frame};
use crate::text;

impl Router {
    /// Takes a request out of [`Request::Within`], and gives the class that it is to keep to.
    pub fn narrow(&self, request: Request) -> Result<(Request, Option<Selection>)> {
        let Request::Within { class, request } = request else {
            return Ok((request, None));
        };
        let is_of_packets = matches!(
            *request,
            Request::Flows | Request::Trace | Request::Capture { .. }
        );
        ensure!(
            is_of_packets,
            "only flows, trace and capture can keep within a class"
        );
        let only = Selection::new(class, &self.classes.layouts);
        let name = text::excerpt(&only.class);
        ensure!(
            !only.is_empty(),
            "no class `{name}` acts on any port; `weir classes --filter TEXT` finds one"
        );
        Ok((*request, Some(only)))
    }

    pub(super) fn order_trace(&self) -> Result<()> {
        self.dataplane
            .order_all(|| Order::Trace(self.tracer.queue.clone()))
    }

    /// Adds a reader of records, who gets so many bytes of each frame.
    pub fn trace(&mut self, snap_length: u32, only: Option<Selection>) -> Result<Feed> {
        // What came before is not this reader's.
        self.count_unseen()?;
        self.tracer.pump(&self.config, self.clock.now());
        // Buffers for frames longer than any would only be fewer. The MTU may yet be raised.
        let longest = self
            .shapes()
            .iter()
            .map(|port| longest_frame(port.mtu))
            .max();
        let longest = longest.unwrap_or(0).max(FRAME_CAPACITY);
        let records = self
            .tracer
            .subscribe(longest.min(snap_length as usize), only);
        self.order_trace().map(|()| records)
    }

    pub fn flows(&mut self, only: Option<Selection>) -> Result<Flows> {
        let now = self.clock.now();
        self.tracer.pump(&self.config, now);
        self.collect()?;
        let mut flows = self.tracer.flows(&self.config, only, now);
        [flows.totals, flows.unknown] = self.totals.list(&self.config);
        self.order_trace().map(|()| flows)
    }

    pub(super) fn count_unseen(&mut self) -> Result<()> {
        self.collect()?;
        self.count_missed();
        let lanes = (0..self.ports.len()).map(|lane| self.port_stats(lane));
        let lanes: Vec<_> = lanes.collect();
        self.tracer.count_unseen(&lanes, self.clock.now());
        Ok(())
    }
}
