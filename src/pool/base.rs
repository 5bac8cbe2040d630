//! The lower parts, put together. Each part above takes from this those that it uses.

use std::sync::Arc;

use super::appender::Appender;
use super::catalog::Catalog;
use super::context::Context;
use super::damage::DamageLog;
use super::format::root::Root;
use super::membership::{Membership, Roster};
use super::monitor::Monitor;
use super::store::SegmentStore;

pub struct Base {
    pub context: Arc<Context>,
    pub membership: Arc<Membership>,
    pub damage: Arc<DamageLog>,
    pub monitor: Arc<Monitor>,
    pub store: Arc<SegmentStore>,
    pub catalog: Arc<Catalog>,
    pub appender: Arc<Appender>,
}

impl Base {
    pub fn new(context: Arc<Context>, roster: Roster, root: &Root) -> Self {
        let membership = Membership::new(&context, roster);
        let damage = DamageLog::new(&context, &root.damaged);
        let monitor = Monitor::new(&context, &membership, &damage);
        let store = SegmentStore::new(&context, &membership, &damage, &monitor, root.next_segment);
        let catalog = Catalog::new(&context, &membership, &damage, &store, &root.contents);
        let appender = Appender::new(&context, &membership, &damage, &monitor, &store, &catalog);
        Self {
            context,
            membership,
            damage,
            monitor,
            store,
            catalog,
            appender,
        }
    }
}
