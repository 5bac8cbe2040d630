//! A code as the engine sees it, whatever its family: a generator matrix cut into shards.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::definition::Definition;
use super::family::rs;
use super::proof::{Flaw, Proof, prove};
use super::{Encoder, Family, MAX_ALPHA, MAX_DISKS, Rows};
use crate::gf::{Field, unit_position};

/// A code for a fixed number of disks. It is serialised as its [`Definition`].
#[derive(Clone)]
pub struct Code {
    definition: Definition,
    generator: Arc<Generator>,
}

/// What follows from a definition. The clones of a code share it.
struct Generator {
    shards: Vec<Rows>,
    /// For each data symbol, where it is stored in the clear.
    copies: Vec<Vec<(usize, usize)>>,
    proof: OnceLock<Result<Proof, Flaw>>,
    encoder: OnceLock<Encoder>,
}

impl Generator {
    /// `None` unless all dimensions agree and every data symbol is stored in the clear.
    fn new(definition: &Definition) -> Option<Arc<Generator>> {
        let shards = definition.shards()?;
        let alpha = shards.first()?.len();
        let b = shards.first()?.first()?.len();
        let sound = shards.len() <= MAX_DISKS
            && (1..shards.len()).contains(&definition.k())
            && alpha <= MAX_ALPHA
            && (1..=definition.k() * alpha).contains(&b)
            && shards
                .iter()
                .all(|rows| rows.len() == alpha && rows.iter().all(|row| row.len() == b));
        Some(Arc::new(Generator {
            copies: sound.then(|| find_copies(&shards, b))??,
            shards,
            proof: OnceLock::new(),
            encoder: OnceLock::new(),
        }))
    }
}

impl Code {
    /// `None` if the definition describes no code.
    pub(super) fn new(definition: Definition) -> Option<Code> {
        /// These are slow to solve and prove, and every root names them again. All take 3 MiB.
        static WISE: Mutex<BTreeMap<(u8, u8), Arc<Generator>>> = Mutex::new(BTreeMap::new());
        let generator = match definition {
            Definition::Wise { n, k } => {
                let mut known = WISE.lock();
                let generator = known.get(&(n, k)).cloned();
                let generator = generator.or_else(|| Generator::new(&definition))?;
                known.entry((n, k)).or_insert(generator).clone()
            }
            _ => Generator::new(&definition)?,
        };
        Some(Code {
            definition,
            generator,
        })
    }

    /// Checks recovery from any k disks.
    pub fn prove(&self) -> Result<Proof, Flaw> {
        let check = || prove(Field::gf256(), self.shards(), self.k());
        self.generator.proof.get_or_init(check).clone()
    }

    pub fn encoder(&self) -> &Encoder {
        self.generator.encoder.get_or_init(|| Encoder::new(self))
    }

    /// Whether a pool of format 1 can record it.
    pub fn is_in_format_1(&self) -> bool {
        self.family() != Family::Wise && !self.is_double_mirror()
    }

    /// Whether each shard holds all the data twice, as that of a mirror's metadata does.
    pub fn is_double_mirror(&self) -> bool {
        matches!(self.definition, Definition::DoubleMirror { .. })
    }

    pub(super) fn definition(&self) -> &Definition {
        &self.definition
    }

    pub fn family(&self) -> Family {
        self.definition.family()
    }

    /// The canonical SPEC, such as `rs:k=3`.
    pub fn spec(&self) -> String {
        self.definition.spec().to_string()
    }

    /// The number of disks.
    pub fn n(&self) -> usize {
        self.generator.shards.len()
    }

    /// Any k disks hold everything.
    pub fn k(&self) -> usize {
        self.definition.k()
    }

    /// The symbols that each disk stores of a stripe, at most 64.
    pub fn alpha(&self) -> usize {
        self.generator.shards[0].len()
    }

    /// The data symbols in a stripe.
    pub fn b(&self) -> usize {
        self.generator.copies.len()
    }

    /// The b coefficients of a stored symbol.
    pub fn row(&self, slot: usize, symbol: usize) -> &[u8] {
        &self.generator.shards[slot][symbol]
    }

    /// The α rows of each slot.
    pub(super) fn shards(&self) -> &[Rows] {
        &self.generator.shards
    }

    /// Each (slot, symbol) that holds a data symbol in the clear; there is at least one. Taking
    /// the first of each spreads a long read over the disks.
    pub fn copies(&self, data_index: usize) -> &[(usize, usize)] {
        &self.generator.copies[data_index]
    }

    /// Whether a repair may give a shard other rows than the code's, which it must then record.
    pub fn is_functional(&self) -> bool {
        self.family() == Family::AnyMsr
    }

    /// The same code on `n` disks, no fewer than now, with the rows of the old slots unchanged.
    /// Only `rs` and `any-msr` can grow.
    pub fn grown(&self, n: usize) -> Option<Code> {
        let mut definition = self.definition.clone();
        match &mut definition {
            Definition::Rs { points, .. } | Definition::AnyMsr { points, .. }
                if (self.n()..=MAX_DISKS).contains(&n) =>
            {
                rs::extend_points(points, n);
                Code::new(definition)
            }
            Definition::DoubleMirror { n: old } if (self.n()..=MAX_DISKS).contains(&n) => {
                *old = n as u8;
                Code::new(definition)
            }
            _ => None,
        }
    }
}

fn find_copies(shards: &[Rows], b: usize) -> Option<Vec<Vec<(usize, usize)>>> {
    let mut copies = vec![Vec::new(); b];
    for (slot, rows) in shards.iter().enumerate() {
        for (symbol, row) in rows.iter().enumerate() {
            if let Some(data_index) = unit_position(row) {
                copies[data_index].push((slot, symbol));
            }
        }
    }
    // The first copy is the one on the disk whose turn was longest ago.
    let mut last_turn = vec![None; shards.len()];
    for (data_index, places) in copies.iter_mut().enumerate() {
        places.sort_by_key(|&(slot, _)| last_turn[slot]);
        last_turn[places.first()?.0] = Some(data_index);
    }
    Some(copies)
}

impl PartialEq for Code {
    fn eq(&self, other: &Code) -> bool {
        self.definition == other.definition
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.definition.fmt(f)
    }
}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.definition.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Code {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Code, D::Error> {
        Code::new(Definition::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("the recorded coefficients describe no code"))
    }
}
