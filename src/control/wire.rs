//! One JSON value on each line, of bounded length.

use std::io::{self, BufRead, Read};
use std::os::unix::net::UnixStream;

use rustix::net::{SendFlags, send};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

pub const MAX_CALL_BYTES: u64 = 1 << 20;
/// A status may name many damaged files.
pub const MAX_RESPONSE_BYTES: u64 = 256 << 20;

/// Room for a call with a new key in it, so that no copy is left behind by growing.
fn blank_line() -> Zeroizing<Vec<u8>> {
    Zeroizing::new(Vec::with_capacity(4096))
}

pub fn encode(message: &impl Serialize) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut line = blank_line();
    serde_json::to_writer(&mut *line, message)?;
    line.push(b'\n');
    Ok(line)
}

pub fn write(stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let line = encode(message)?;
    let mut rest = &line[..];
    while !rest.is_empty() {
        rest = &rest[rustix::io::retry_on_intr(|| send(stream, rest, SendFlags::NOSIGNAL))?..];
    }
    Ok(())
}

/// Fails with `UnexpectedEof` if the other side has gone, and `InvalidData` if it made no sense.
pub fn read<T: DeserializeOwned>(reader: &mut impl BufRead, max_bytes: u64) -> io::Result<T> {
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
    let mut line = blank_line();
    let len = reader.take(max_bytes).read_until(b'\n', &mut line)?;
    if line.ends_with(b"\n") {
        serde_json::from_slice(&line).map_err(|error| invalid(error.to_string()))
    } else if len as u64 == max_bytes {
        Err(invalid(format!("longer than {max_bytes} bytes")))
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Call, Request};
    use super::*;
    use crate::disk::Address;

    fn sample() -> Call {
        Call::Pool(Request::Reshape {
            spec: Some("rs:k=3\n".into()),
            add: vec![Address::of_path("/a\nb".into())],
            remove: Vec::new(),
            dry_run: true,
        })
    }

    #[test]
    fn a_call_arrives_as_it_was_sent() {
        let (near, far) = UnixStream::pair().unwrap();
        write(&near, &sample()).unwrap();
        let arrived: Call = read(&mut io::BufReader::new(far), MAX_CALL_BYTES).unwrap();
        assert_eq!(arrived, sample());
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut endless = io::BufReader::new(io::repeat(b'['));
        let error = read::<Call>(&mut endless, MAX_CALL_BYTES).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }

    #[test]
    fn a_garbled_call_is_refused_or_is_a_call() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for _ in 0..20_000 {
            let mut line = serde_json::to_vec(&sample()).unwrap();
            let at = rng.usize(..line.len());
            let end = (at + rng.usize(..4)).min(line.len());
            line.splice(at..end, vec![rng.u8(..); rng.usize(..3).pow(8)]);
            line.push(b'\n');
            match read::<Call>(&mut &line[..], MAX_CALL_BYTES) {
                Ok(call) => {
                    let again = serde_json::to_vec(&call).unwrap();
                    assert_eq!(serde_json::from_slice::<Call>(&again).unwrap(), call);
                }
                Err(error) => {
                    assert_eq!(error.kind(), io::ErrorKind::InvalidData);
                    refused += 1;
                }
            }
        }
        assert!(refused > 10_000);
    }
}
