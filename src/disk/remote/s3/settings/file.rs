//! The syntax of the AWS `config` and `credentials` files. No error repeats a line, which may hold a key.

use std::collections::BTreeMap;

/// A value, and where it was written.
#[derive(Clone)]
pub struct Setting {
    pub value: String,
    /// A file and line, a variable, or the address.
    pub origin: String,
}

/// Names are in lower case. One that is indented under `s3 =` is `s3.NAME`.
pub type Section = BTreeMap<String, Setting>;

#[derive(Default)]
pub struct File {
    profiles: BTreeMap<String, Section>,
    services: BTreeMap<String, Section>,
    /// `[DEFAULT]`, in capitals, whose entries every profile of the file has.
    common: Section,
}

impl File {
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, String> {
        let mut file = Self::default();
        let mut section: Option<&mut Section> = None;
        // The last entry that is not nested, and how far it is indented.
        let mut last: Option<(String, usize)> = None;
        let text = decode(bytes).replace("\r\n", "\n");
        for (index, raw) in text.split(['\n', '\r']).enumerate() {
            let origin = format!("{name}, line {}", index + 1);
            let raw = raw.trim_start_matches('\u{feff}');
            let (line, indent) = (raw.trim(), raw.len() - raw.trim_start().len());
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            if let Some(rest) = line.strip_prefix('[') {
                let Some((title, _)) = rest.split_once(']') else {
                    return Err(format!("{origin}: the name of a section must end with ]"));
                };
                (section, last) = (Some(file.section(title.trim())), None);
                continue;
            }
            let Some(section) = &mut section else {
                return Err(format!(
                    "{origin}: put a section such as [default] before it"
                ));
            };
            let above = last.as_ref().filter(|(_, its_indent)| indent > *its_indent);
            let above = above.and_then(|(key, _)| Some((key, section.get_mut(key)?)));
            let (key, value) = match (entry(line), above) {
                (Some((key, value)), Some((parent, it))) if it.value.is_empty() => {
                    (format!("{parent}.{key}"), value)
                }
                (Some((key, value)), _) => (last.insert((key, indent)).0.clone(), value),
                // A value may go on over several lines, though none that is used here.
                (None, Some((_, it))) if !it.value.is_empty() => {
                    it.value.extend(["\n", line]);
                    continue;
                }
                (None, _) => {
                    return Err(format!(
                        "{origin}: write NAME = VALUE, [SECTION] or a comment after #"
                    ));
                }
            };
            section.insert(key, Setting { value, origin });
        }
        Ok(file)
    }

    fn section(&mut self, title: &str) -> &mut Section {
        let (kind, name) = title
            .split_once(char::is_whitespace)
            .unwrap_or(("profile", title));
        let sections = match kind.to_ascii_lowercase().as_str() {
            _ if title == "DEFAULT" => return &mut self.common,
            "profile" => &mut self.profiles,
            "services" => &mut self.services,
            _ => return self.profiles.entry(title.into()).or_default(),
        };
        let name = name.trim().trim_matches(['"', '\'']);
        sections.entry(name.into()).or_default()
    }

    pub fn profile(&self, name: &str) -> Section {
        // People also write `[Default]`, which counts unless the exact name is there.
        let is_default = |name: &str| name.eq_ignore_ascii_case("default");
        let misspelt = || {
            self.profiles
                .iter()
                .find(|(it, _)| is_default(it) && is_default(name))
        };
        match self.profiles.get(name).or_else(|| Some(misspelt()?.1)) {
            None if !is_default(name) => Section::new(),
            own => (self.common.iter().chain(own.into_iter().flatten()))
                .map(|(key, setting)| (key.clone(), setting.clone()))
                .collect(),
        }
    }

    /// The sections of services that no profile names.
    pub fn unused_services(&self) -> impl Iterator<Item = (&String, &Section)> {
        let is_used = |name: &String| {
            let profiles = self.profiles.values().chain([&self.common]);
            profiles
                .filter_map(|it| it.get("services"))
                .any(|it| it.value == *name)
        };
        self.services.iter().filter(move |(name, _)| !is_used(name))
    }

    pub fn services(&self, name: &str) -> Option<&Section> {
        self.services.get(name)
    }
}

fn entry(line: &str) -> Option<(String, String)> {
    let (key, value) = line.split_once(['=', ':'])?;
    let key = key.trim().to_ascii_lowercase();
    // A command may have a `#` or `;` of its own.
    let value = match key.as_str() {
        "credential_process" => value.trim(),
        // A URL alone on a line is a value that has lost its name.
        "" | "http" | "https" => return None,
        _ => without_quotes(without_comment(value)),
    };
    Some((key, value.into()))
}

/// Windows saves UTF-16 with a mark. In any other encoding, all that matters here is ASCII.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

fn without_comment(value: &str) -> &str {
    let starts = [" #", " ;", "\t#", "\t;"].map(|mark| value.find(mark));
    // A secret may well begin with one of these.
    let first = value.len() - value.trim_start().len();
    let is_whole = |&at: &usize| at + 1 == first && !value.trim().contains(char::is_whitespace);
    let end = starts
        .into_iter()
        .flatten()
        .filter(|at| !is_whole(at))
        .min();
    value[..end.unwrap_or(value.len())].trim()
}

fn without_quotes(value: &str) -> &str {
    let inside = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).unwrap_or(value)
}
