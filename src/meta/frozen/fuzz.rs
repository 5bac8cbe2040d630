//! The pages of a snapshot's index as a target for fuzzing.

use super::page::{Child, FileHeader, TreePage};

fn header() -> Vec<u8> {
    let mut bytes = b"redb\x1a\x0a\xa9\x0d\x0a\0\0\0\0\x10\0\0\x01\0\0\0\0\0\x10\0".to_vec();
    bytes.resize(64, 0);
    bytes.extend([3, 1]);
    bytes.resize(128, 2);
    bytes
}

pub fn samples() -> Vec<Vec<u8>> {
    let ends = |ends: &[u32]| Vec::from_iter(ends.iter().flat_map(|it| it.to_le_bytes()));
    let leaf = [&[1, 0, 2, 0], &ends(&[21, 22, 24, 26])[..], b"abAABB"].concat();
    let branch = [&[2, 0, 1, 0, 0, 0, 0, 0], &[1; 48][..], &ends(&[61]), b"k"].concat();
    vec![leaf, branch, header()]
}

pub fn parse(input: &[u8]) -> bool {
    let file = FileHeader::parse(input).or_else(|_| FileHeader::parse(&header()));
    let locate = |child: Child| {
        let pages = file.iter().filter_map(|it| it.locate(child).ok());
        assert!(pages.flatten().take(257).count() <= 256);
    };
    file.iter()
        .filter_map(|it| it.tables)
        .chain(Child::of_table(input).ok().flatten())
        .for_each(locate);
    let Ok(page) = TreePage::parse(input.into()) else {
        return false;
    };
    assert!(page.position(b"b") <= page.len());
    for index in 0..page.len() {
        match page.is_leaf() {
            true => assert!(page.key(index).len() + page.value(index).len() <= input.len()),
            false => page.child(index).into_iter().for_each(locate),
        }
    }
    true
}
