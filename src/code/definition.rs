//! What a pool records of its code.

use serde::{Deserialize, Serialize};

use super::family::near_msr::NearMsr;
use super::family::wise::Structure;
use super::family::{any_msr, mbr, qc_msr, rs};
use super::{Family, Rows, Spec};

/// The coefficients and graph that fix a generator. This is part of the on-disk format: variants
/// are only ever added, and the rows that one stands for never change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Definition {
    QcMsr {
        zeta: Vec<u8>,
    },
    /// One distinct field element per slot.
    Rs {
        k: u8,
        points: Vec<u8>,
    },
    /// The main vectors are the rows of `Rs` with the same fields.
    AnyMsr {
        k: u8,
        points: Vec<u8>,
    },
    /// The nodes of `QcMsr` on the edges of the circulant graph with these offsets.
    QcMbr {
        n: u8,
        k: u8,
        offsets: Vec<u8>,
        zeta: Vec<u8>,
    },
    /// The symbols of `Rs` on the edges of the complete graph.
    RbtMbr {
        n: u8,
        k: u8,
        points: Vec<u8>,
    },
    NearMsr(NearMsr),
    /// From format 2 on. Its sizes fix its coefficients.
    Wise {
        n: u8,
        k: u8,
    },
    /// From format 2 on. A mirror in which each shard holds the symbol twice.
    DoubleMirror {
        n: u8,
    },
}

impl Definition {
    pub fn family(&self) -> Family {
        match self {
            Self::QcMsr { .. } => Family::QcMsr,
            Self::Rs { .. } | Self::DoubleMirror { .. } => Family::Rs,
            Self::Wise { .. } => Family::Wise,
            Self::AnyMsr { .. } => Family::AnyMsr,
            Self::QcMbr { .. } => Family::QcMbr,
            Self::RbtMbr { .. } => Family::RbtMbr,
            Self::NearMsr(_) => Family::NearMsr,
        }
    }

    pub fn k(&self) -> usize {
        match self {
            Self::QcMsr { zeta } => zeta.len(),
            Self::DoubleMirror { .. } => 1,
            Self::Rs { k, .. }
            | Self::Wise { k, .. }
            | Self::AnyMsr { k, .. }
            | Self::QcMbr { k, .. }
            | Self::RbtMbr { k, .. }
            | Self::NearMsr(NearMsr { k, .. }) => usize::from(*k),
        }
    }

    pub fn spec(&self) -> Spec {
        let d = match self {
            Self::QcMbr { n, offsets, .. } => mbr::degree(usize::from(*n), offsets),
            _ => 0,
        };
        Spec::new(self.family(), self.k(), d)
    }

    /// The rows of each slot, or `None` if the fields describe no code. Each family checks its
    /// sizes before it allocates by them.
    pub fn shards(&self) -> Option<Vec<Rows>> {
        let k = self.k();
        match self {
            Self::QcMsr { zeta } => qc_msr::shards(zeta),
            Self::Rs { points, .. } => rs::shards(k, points),
            Self::AnyMsr { points, .. } => any_msr::shards(k, points),
            Self::QcMbr {
                n, offsets, zeta, ..
            } => mbr::qc_shards(usize::from(*n), offsets, zeta),
            Self::RbtMbr { n, points, .. } => mbr::rbt_shards(usize::from(*n), k, points),
            Self::NearMsr(code) => code.shards(),
            Self::Wise { n, .. } => Structure::new(usize::from(*n), k)?.shards(),
            Self::DoubleMirror { n } => Some(vec![vec![vec![1]; 2]; usize::from(*n)]),
        }
    }
}
