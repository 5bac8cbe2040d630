//! Keeps the [`Backlog`] told, and decides whether it still holds for a disk that comes back.

use std::sync::Arc;
use std::time::Duration;

use super::{Member, Membership};
use crate::disk::Survey;
use crate::pool::backlog::{Backlog, Mark, Proof};
use crate::pool::format::root::RootName;
use crate::pool::format::segment::ShardName;
use crate::pool::io::{Home, Link};

/// A disk that was away for longer may have been anywhere.
const LONGEST_ABSENCE: Duration = Duration::from_secs(3600);
/// A home that seems gone and is back at once has had parts of it deleted.
const SHORTEST_ABSENCE: Duration = Duration::from_secs(2);

impl Membership {
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// Does nothing for a link that has been dropped, since another home may have the seat by now.
    fn if_in_use(&self, link: &Arc<Link>, tell: impl FnOnce()) {
        let roster = self.roster.read();
        if roster.members.iter().any(|it| it.has(link)) {
            tell();
        }
    }

    pub fn note_written(&self, link: &Arc<Link>, shard: ShardName) {
        self.if_in_use(link, || self.backlog.note_written(link.label.member, shard));
    }

    /// Notes that a root, whose writing began at a mark, is acknowledged on these disks.
    pub fn note_root(&self, root: RootName, links: &[Arc<Link>], begun: Mark) {
        for link in links {
            let proof = Proof {
                root,
                outside_changes: link.disk.outside_changes(),
            };
            self.if_in_use(link, || {
                self.backlog.note_root(link.label.member, proof, begun)
            });
        }
    }

    /// Comes just before a home takes a member's seat.
    pub(super) fn note_return(&self, member: &Member, survey: &Survey, home: &Home) {
        let (record, away) = (&member.record, self.context.since(member.absence.since));
        let was_gone = !member.absence.needs_trial;
        let is_plausible = member.link.is_none()
            && away <= LONGEST_ABSENCE
            && (away >= SHORTEST_ABSENCE || !was_gone)
            && (record.id, &record.address) == (home.label.member, &home.address)
            && record.volume == survey.volume
            && home.label_check.is_ok();
        self.backlog.note_return(home.label.member, |proof| {
            is_plausible
                && home.roots.contains(&proof.root)
                && home.disk.outside_changes() == proof.outside_changes
        });
    }
}
