//! Plans messages that differ only in their payloads, as when a device sends its backlog. The first takes every step of
//! [`Broker::plan`]. If nothing that was decided for it can come out differently, the others get the same decisions.

use waystation_store::{Id, QueueKind, Run};

use super::{
    Broker, Draft,
    batch::{Batch, Plan},
    draft::Provenance,
};

impl Broker {
    pub(super) fn plan_all(&self, batch: &mut Batch<'_>, drafts: Vec<Draft>) {
        let mut drafts = drafts.into_iter();
        while let Some(first) = drafts.next() {
            let count = drafts.as_slice().iter().take_while(|next| self.are_alike(&first, next)).count();
            let place = batch.entries.len();
            self.plan(batch, first);
            let others = drafts.by_ref().take(count);
            match (count > 0).then(|| self.repeatable_series(batch, place, count)).flatten() {
                Some(series) => self.repeat(batch, place, self.node.run.reserve(series, count as u64), others),
                None => others.for_each(|draft| self.plan(batch, draft)),
            }
        }
    }

    fn are_alike(&self, first: &Draft, next: &Draft) -> bool {
        let is_plain = |draft: &Draft| {
            draft.provenance == Provenance::Device
                && draft.changes.is_empty()
                && draft.claim.is_none()
                && draft.message.payload.len() <= self.limits.message_size.bytes()
        };
        let hints = &first.message.hints;
        next.message.topic == first.message.topic
            && is_plain(first)
            && is_plain(next)
            && !hints.retain
            && hints.headers.is_empty()
            && next.message.hints == *hints
    }

    /// The id series of the message at `place`, if `count` more can be planned like it. The routes then count them.
    fn repeatable_series(&self, batch: &Batch<'_>, place: usize, count: usize) -> Option<u8> {
        let [entry] = &batch.entries[place..] else { return None };
        let message = entry.message()?;
        let series = Run::series_of(self.node.run.base(), message.id)?;
        // A batch remembers an audience unless it has sessions on disk, or members that take turns.
        let has_fixed_audience = batch.subscriptions.len() == 0
            || batch.audience.as_ref().is_some_and(|((topic, _), _)| *topic == message.topic);
        let is_only_routed = entry.targets().iter().all(|target| target.queue.kind() == QueueKind::Uplink);
        (has_fixed_audience && is_only_routed && batch.router.route_alike(message, &batch.context, count as u64))
            .then_some(series)
    }

    fn repeat(&self, batch: &mut Batch<'_>, model: usize, first_id: Id, drafts: impl Iterator<Item = Draft>) {
        for (counter, Draft { mut message, .. }) in (first_id.counter..).zip(drafts) {
            let fields = message.fields_mut();
            self.stamp(fields, batch.time, batch.uptime);
            fields.id = Id { counter, ..first_id };
            let Plan { ref live, shown, wanted, .. } = batch.plans[model];
            batch.plans.push(Plan { live: live.clone(), shown, wanted, ..Plan::default() });
            batch.entries.push(batch.entries[model].alike(message));
        }
    }
}
