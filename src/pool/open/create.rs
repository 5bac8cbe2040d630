//! Making a pool.

use crate::pool::choose::State;
use crate::pool::crypto::{Entropy, Keyring, PoolKey, SlotKey};
use crate::pool::format::Feature;
use crate::pool::format::layout::{Class, Layout, Spread};
use crate::pool::format::settings::Settings;
use crate::pool::placement::{Disk, Wish, check_sizes};
use crate::pool::reshape::{Limit, check_limits};
use crate::pool::{Compression, Key};

use crate::code::{Code, Spec};
use crate::disk::{Access, Address};
use crate::pool::context::{Context, Random};
use crate::pool::format::Format;
use crate::pool::format::contents::Contents;
use crate::pool::format::history::{History, MountId};
use crate::pool::format::label::{Label, Seat};
use crate::pool::format::root::{MemberRecord, Role, Root, ScrubRecord};
use crate::pool::io::{check_distinct, erase_homes, make_homes, on_sites};
use crate::pool::membership::{Roster, check_empty};
use crate::pool::{Options, Pages, Pool, Refusal};

/// What is chosen when a pool is made.
#[derive(Clone, Debug, Default)]
pub struct Blueprint {
    /// There is a default code for each number of disks.
    pub wish: Wish,
    pub limits: Vec<Limit>,
    /// The default is `lz4`.
    pub compression: Option<Compression>,
    /// Encrypt it, with this as its first key.
    pub first_key: Option<SlotKey>,
    /// Make it in format 1, which the first release opens.
    pub is_v1: bool,
}

impl Blueprint {
    /// The code of the widest stripe, and the rule if stripes need not take all disks.
    fn stripes(&self, disks: usize, options: &Options) -> Result<(Code, Option<Spread>), String> {
        if self.wish.is_spread() {
            let spread = self.wish.spread(disks, None, None, options.chunk_bytes)?;
            return Ok((spread.code.clone(), Some(spread)));
        }
        let spec = self
            .wish
            .spec
            .as_deref()
            .map_or_else(|| Spec::default_for(disks), str::parse);
        let code = spec.and_then(|spec| Code::build(&spec, disks));
        Ok((code.map_err(|error| error.to_string())?, None))
    }

    #[cfg(any(test, fuzzing))]
    pub fn of(spec: &str) -> Self {
        Self {
            wish: Wish {
                spec: Some(spec.into()),
                ..Wish::default()
            },
            ..Self::default()
        }
    }
}

impl Pool {
    /// Makes a pool, and missing directories. Checks every disk first, and makes no pool if it refuses.
    pub fn format(
        disks: &[Address],
        blueprint: &Blueprint,
        options: &Options,
    ) -> Result<(), Refusal> {
        if options.read_only {
            return Err(Refusal::Other(
                "a pool cannot be made read-only; leave `-o ro` out".into(),
            ));
        }
        let places = [disks, &options.spares].concat();
        check_distinct(&places)?;
        let (code, spread) = blueprint
            .stripes(disks.len(), options)
            .map_err(Refusal::Other)?;
        let mut format = match blueprint.is_v1 {
            true => Format::plain(1),
            false => Format::default(),
        };
        format.allow(&code)?;
        check_limits(&blueprint.limits, disks, &format)?;
        if spread.is_some() && format.is_v1() {
            return Err(Refusal::needs_upgrade("--parity and --width"));
        }
        let compression = blueprint.compression.unwrap_or(if format.is_v1() {
            Compression::Off
        } else {
            Compression::Lz4
        });
        let wanted = [
            (compression != Compression::Off, Feature::Compression),
            (blueprint.first_key.is_some(), Feature::Encryption),
        ];
        for (_, feature) in wanted.into_iter().filter(|it| it.0) {
            if format.is_v1() {
                return Err(Refusal::needs_upgrade(feature.name()));
            }
            format.features.insert(feature);
        }
        format
            .features
            .extend(spread.as_ref().map(|_| Feature::Placement));
        let mut surveys = Vec::new();
        for (address, survey) in places
            .iter()
            .zip(on_sites(options, &places, |_, site| site.survey()))
        {
            let survey = survey.map_err(|error| {
                Refusal::Other(format!(
                    "{address}: {error}; put that right, or give another place"
                ))
            })?;
            check_empty(None, address, &survey).map_err(Refusal::Other)?;
            surveys.push(survey);
        }

        let limit_of = |disk| Limit::of(&blueprint.limits, disk);
        if spread.is_some() {
            let sized = disks
                .iter()
                .zip(&surveys)
                .map(|(at, survey)| Disk::empty(0, at, survey, limit_of(at)));
            check_sizes(disks.iter().zip(&Vec::from_iter(sized))).map_err(Refusal::Other)?;
        }
        let random = Random::new(options.seed.map(|seed| seed.rotate_left(17) ^ 1));
        let (id, session) = (
            u128::from(random.draw()) << 64 | u128::from(random.draw()),
            random.draw(),
        );
        let entropy = Entropy::new(options.seed.map(|it| !it));
        let key = blueprint
            .first_key
            .as_ref()
            .map(|_| PoolKey::generate(&entropy))
            .transpose()?;
        let keyring = key
            .as_ref()
            .zip(blueprint.first_key.as_ref())
            .map(|(key, first)| Keyring::new(key, first, options.clock.date(), &entropy))
            .transpose()?;
        let id = key.as_ref().map_or(id, |it| it.public().pool());
        let options = &Options {
            key: key.map_or(Key::Needed, |it| Key::Given(it.into())),
            ..options.clone()
        };
        let seats: Vec<Seat> = (0..disks.len() as Seat).collect();
        let labels: Vec<Label> = seats
            .iter()
            .map(|&seat| Label {
                pool: id,
                seat,
                member: random.draw(),
            })
            .collect();
        let class = if blueprint.is_v1 {
            Class::Mixed
        } else {
            Class::Bulk
        };
        let layout = || Layout {
            class,
            ..Layout::new(0, code, seats, options.chunk_bytes)
        };
        let root = Root {
            format,
            contents: Contents {
                has_one_tree: blueprint.is_v1,
                ..Contents::default()
            },
            members: labels
                .iter()
                .zip(disks)
                .map(|(&label, at)| MemberRecord {
                    limit_bytes: limit_of(at),
                    ..MemberRecord::new(label, at, Role::Settled, true)
                })
                .collect(),
            layouts: Vec::from_iter(spread.is_none().then(layout)),
            spread,
            settings: Settings {
                compression,
                ..Settings::default()
            },
            scrub: ScrubRecord::unscrubbed(options.clock.date()),
            ..Root::default()
        };
        let mut roster = Roster::of_root(&root, History::default(), options.clock.now())?;
        roster.keyring = keyring;
        let homes = make_homes(
            options,
            disks,
            labels.clone(),
            Access::Write {
                session,
                takeover: false,
            },
        )?;
        for (survey, home) in surveys.iter().zip(&homes) {
            roster.seat(home.label.member, survey, home, options);
        }
        let pool = Self::new(
            Context::new(id, MountId(session), blueprint.first_key.is_some(), options),
            roster,
            &State {
                root: &root,
                records: &[],
                checksum: 0,
            },
        );
        let committed = pool.committer().commit(&Pages::new(), Vec::new(), true);
        let roster = pool.membership.view();
        let failed = roster.members.iter().find(|member| member.link.is_none());
        let failure = failed.map(|it| {
            format!(
                "{}: {}; put that right, or give another place",
                it.record.address, it.absence.reason
            )
        });
        drop(roster);
        pool.release();
        let made = failure.map_or(committed.map_err(Refusal::from), |failure| {
            Err(Refusal::Other(failure))
        });
        made.inspect_err(|_| erase_homes(options, disks, labels))
    }
}
