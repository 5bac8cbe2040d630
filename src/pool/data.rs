//! The calls with which the layers above store and read bytes. The parts say what each promises.

use super::Error;
use super::appender::Appended;
use super::context::Signal;
use super::{Committer, PAGE_BYTES, Page, Place, Pool, Result, SegmentId, Tag, Urgency};

/// Writing.
impl Pool {
    pub fn require_writable(&self) -> Result<()> {
        self.monitor.require_writable()
    }

    pub fn admit(&self, bytes: Option<u64>) -> Result<()> {
        self.appender.admit(bytes)
    }

    pub fn wait_for_writers(&self) -> Result<()> {
        self.appender.wait_for_writers()
    }

    pub fn free_bytes(&self) -> u64 {
        self.appender.free_bytes()
    }

    /// Asks the disks before it says that so many bytes do not fit.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        self.appender.check_room(bytes)
    }

    pub fn claimed_bytes(&self) -> u64 {
        self.appender.claimed_bytes()
    }

    /// Keeps room for bytes that are to come, or with a negative number gives it back.
    pub fn add_claim(&self, bytes: i64) {
        self.appender.add_claim(bytes);
    }

    /// Format 1 has no claims.
    pub fn may_claim(&self) -> bool {
        !self.membership.view().format.is_v1()
    }

    pub fn allow_claims(&self) {
        let _ = self.membership.use_feature(super::format::Feature::Claims);
    }

    pub fn append(&self, tag: Tag, bytes: &[u8]) -> Result<Appended> {
        self.appender.append(&[(tag, bytes)])
    }

    /// No place has bytes of two parts.
    pub fn append_all(&self, parts: &[(Tag, &[u8])]) -> Result<Appended> {
        self.appender.append(parts)
    }

    pub fn account(&self, retained: &[Place], freed: &[Place], by_user: bool) {
        self.catalog.account(retained, freed, by_user);
    }

    /// Has the next root written at once, and count as a change by a user.
    pub fn note_user_change(&self) {
        self.catalog.account(&[], &[], true);
        self.membership.require_root();
    }

    pub fn start_writing(&self) {
        self.appender.start_writing();
    }

    pub fn committer(&self) -> Committer<'_> {
        self.log.committer()
    }

    pub fn urgency(&self) -> Urgency {
        self.log.urgency()
    }

    /// Raised when a commit should not wait for its time.
    pub fn commit_wanted(&self) -> &Signal {
        &self.context.signals.commit
    }

    pub fn take_replayed(&self) -> Vec<Vec<u8>> {
        self.log.take_replayed()
    }
}

/// Reading.
impl Pool {
    pub fn read(&self, place: Place, out: &mut [u8]) -> Result<()> {
        self.reader.read(&[place], out)
    }

    pub fn read_all(&self, places: &[Place], out: &mut [u8]) -> Result<()> {
        self.reader.read(places, out)
    }

    pub fn prefetch(&self, places: &[Place]) {
        self.reader.prefetch(places);
    }

    /// How far ahead of a sequential reader to prefetch, at most.
    pub fn prefetch_bytes(&self) -> u64 {
        super::reader::WINDOW_BYTES
    }

    pub fn read_page(&self, page: Page, out: &mut [u8; PAGE_BYTES]) -> Result<()> {
        (self.catalog).read_page(page, out, |place, out| self.read(place, out))
    }

    pub fn stored_pages(&self, first: Page, limit: usize) -> Result<Vec<Page>> {
        self.catalog.stored_pages(first, limit)
    }

    /// The bytes in all pages, and the index's part of the last root.
    pub fn index_state(&self) -> (u64, Vec<u8>) {
        let contents = self.catalog.contents();
        (
            contents.logical.pages.live_bytes,
            contents.logical.index.clone(),
        )
    }

    pub fn tags(&self, segment: SegmentId) -> Result<Vec<(Tag, Place)>> {
        self.catalog.tags(segment)
    }
}

/// Garbage and damage.
impl Pool {
    pub fn worth_compacting(&self, urgent: bool) -> Result<Vec<SegmentId>> {
        self.compaction.worth_compacting(urgent)
    }

    /// The tags of a segment that is to be compacted. Fails if its bytes are not those that were written.
    pub fn tags_to_compact(&self, segment: SegmentId) -> Result<Vec<(Tag, Place)>> {
        match self.catalog.may_copy_from(segment)? {
            true => self.tags(segment),
            false => Err(Error::lost("it has wrong bytes")),
        }
    }

    /// False if a segment's bytes are not those that were written, or a snapshot holds it.
    pub fn may_move_from(&self, segment: SegmentId) -> Result<bool> {
        Ok(!self.is_held(segment)?
            && (self.appender.len_of(segment).is_some() || self.catalog.may_copy_from(segment)?))
    }

    /// Whether a snapshot needs some of a segment, so that a copy would be stored twice.
    pub fn is_held(&self, segment: SegmentId) -> Result<bool> {
        let account = self.catalog.account_of(segment)?;
        Ok(account.is_some_and(|it| self.catalog.contents().logical.snapshots.hold(&it)))
    }

    /// Whether every disk is there, and has all that it should.
    pub fn is_whole(&self) -> bool {
        self.membership.view().is_whole()
    }

    /// How much of a long run of bytes goes to one disk in one piece.
    pub fn chunk_bytes(&self) -> u64 {
        self.context.options.chunk_bytes as u64
    }

    pub fn give_up_compacting(&self, segment: SegmentId) {
        self.compaction.give_up(segment);
    }

    pub fn finish_deleting(&self) {
        self.store.finish_deleting();
    }

    pub fn damaged(&self) -> Vec<Place> {
        self.catalog.damaged_data()
    }

    pub fn is_damaged(&self) -> bool {
        self.damage.is_any_lost()
    }

    pub fn lose_metadata(&self) {
        self.damage.set_metadata_lost(true);
    }

    /// Whether a segment of data has hashes. `None` for any other.
    #[cfg(test)]
    pub fn is_hashed_data(&self, number: SegmentId) -> Option<bool> {
        let segment = self.catalog.segment(number).ok()??;
        (segment.kind == super::format::segment::Kind::Data).then_some(segment.hashes.is_some())
    }

    #[cfg(test)]
    pub fn live_data_bytes(&self) -> u64 {
        self.catalog.used_bytes() - self.catalog.contents().logical.pages.live_bytes
    }
}
