//! Which stripes a pool may have.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::code::capacity::{self, Capacity};
use crate::code::{Code, CodeError, MAX_DISKS, Spec};
use crate::pool::format::layout::{Class, Layout, Spread};

/// With `--parity` and no `--width`.
pub const USUAL_WIDTH: usize = 16;

/// What `init` or `reshape` was told of the stripes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    pub spec: Option<String>,
    pub parity: Option<usize>,
    pub width: Option<usize>,
}

#[derive(Clone)]
pub struct Rule {
    /// Of the widest stripe.
    pub code: Code,
    pub narrows: bool,
}

impl Wish {
    /// Whether it asks for stripes that need not take all disks.
    pub fn is_spread(&self) -> bool {
        self.parity.is_some() || self.width.is_some()
    }

    /// The rule for this many disks. What the wish leaves open stays as it is, in a pool that has a code
    /// and perhaps a rule already. The error names the nearest that is possible.
    pub fn spread(
        &self,
        disks: usize,
        old_code: Option<&Code>,
        old: Option<&Spread>,
        chunk_bytes: usize,
    ) -> Result<Spread, String> {
        let kept = old.filter(|it| it.narrows && self.spec.is_none());
        let parity = self.parity.or(kept.map(Spread::parity));
        let width = self.width.or(old.map(|it| it.width)).unwrap_or(USUAL_WIDTH);
        let n = width.min(disks);
        if self.spec.is_some() && self.parity.is_some() {
            return Err("--code fixes the parity too; give either --code or --parity".into());
        } else if disks > MAX_DISKS {
            return Err(format!(
                "a pool has at most {MAX_DISKS} disks, not {disks}; divide them among several pools"
            ));
        } else if width < 2 {
            let least = parity.unwrap_or(1).saturating_add(1).clamp(2, disks.max(2));
            return Err(format!(
                "a stripe needs at least 2 disks, not {width}; the nearest that fits is --width {least}"
            ));
        } else if let Some(parity) = parity.filter(|it| (width..disks).contains(it)) {
            return Err(format!(
                "stripes of {width} disks cannot have a parity of {parity}; the nearest that fit are --width {} and --parity {}",
                parity + 1,
                width - 1
            ));
        }
        let code = self.code(n, parity, old_code).or_else(|error| {
            // A disk that is added need not make a wider stripe possible.
            let stays = |it: &&Code| *self == Self::default() && parity.is_none() && it.n() <= n;
            old_code.filter(stays).cloned().ok_or(error.to_string())
        })?;
        Ok(Spread {
            code,
            narrows: parity.is_some(),
            width,
            chunk_bytes: chunk_bytes as u32,
            is_unbalanced: false,
        })
    }

    fn code(&self, n: usize, parity: Option<usize>, old: Option<&Code>) -> Result<Code, CodeError> {
        let spec = match (parity, self.spec.clone().or(old.map(|it| it.spec()))) {
            (Some(parity), _) => Spec::cheapest_repair(n, parity)?,
            (None, Some(spec)) => spec.parse()?,
            (None, None) => Spec::default_for(n)?,
        };
        match old.filter(|it| it.n() == n && it.spec() == spec.to_string()) {
            Some(same) => Ok(same.clone()),
            None => Code::build(&spec, n),
        }
    }
}

impl Rule {
    pub fn of(spread: &Spread) -> Self {
        Self {
            code: spread.code.clone(),
            narrows: spread.narrows,
        }
    }

    pub fn parity(&self) -> usize {
        self.code.n() - self.code.k()
    }

    pub fn widths(&self) -> RangeInclusive<usize> {
        let narrowest = if self.narrows {
            self.parity() + 1
        } else {
            self.code.n()
        };
        narrowest..=self.code.n()
    }

    /// So many units of data in a stripe of n disks have a height of so many.
    pub(super) fn ratio(&self, n: usize) -> (u64, u64) {
        match self.narrows {
            true => (n.saturating_sub(self.parity()).max(1) as u64, 1),
            false => (self.code.b() as u64, self.code.alpha() as u64),
        }
    }

    /// Of data in stripes of n disks, without checksums or padding.
    pub fn height(&self, bytes: u64, n: usize) -> u64 {
        let (data, height) = self.ratio(n);
        bytes.div_ceil(data).saturating_mul(height)
    }

    /// The data that stripes of n disks and of this height hold.
    pub fn data_bytes(&self, height: u64, n: usize) -> u64 {
        let (data, per) = self.ratio(n);
        (height / per).saturating_mul(data)
    }

    pub(super) fn capacity(&self, room: &[u64]) -> Capacity {
        match self.narrows {
            true => capacity::with_parity(room, self.parity(), self.code.n()),
            false => capacity::with_code(room, &self.code),
        }
    }

    /// Whether the segments of a layout may stay as they are.
    pub fn allows(&self, layout: &Layout) -> bool {
        let n = layout.code.n();
        let has_the_code = || match self.narrows {
            true => Spec::cheapest_repair(n, self.parity())
                .is_ok_and(|it| it.to_string() == layout.code.spec()),
            false => layout.code.spec() == self.code.spec(),
        };
        self.widths().contains(&n)
            && layout.parity() == self.parity()
            && match layout.class {
                Class::Mixed => false,
                Class::Bulk => has_the_code(),
                Class::Small | Class::Metadata => true,
            }
    }
}
