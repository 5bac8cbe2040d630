//! An HTTP proxy before one disk's store, which behaves as its [`Profile`] says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::profile::{Action, Profile};
use super::store::{BUCKET, Server};

pub struct Front {
    pub port: u16,
    shared: Arc<Shared>,
    closed: Arc<AtomicBool>,
}

struct Shared {
    store: Arc<Server>,
    prefix: String,
    profile: Mutex<Profile>,
    /// The requests that the profile did not pass on as they were.
    intercepted: Mutex<Vec<Request>>,
    passed: Mutex<Vec<Request>>,
    /// Held from measuring what the store holds until the write has ended.
    quota: Mutex<()>,
}

/// The head of a request.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub body_len: usize,
    head: String,
}

impl Request {
    fn read(input: &mut impl BufRead) -> Option<Self> {
        let lines = input.lines().map_while(Result::ok);
        let head: String = lines
            .take_while(|line| !line.is_empty())
            .map(|line| line + "\r\n")
            .collect();
        let mut words = head.split(' ').map(String::from);
        let (method, target) = (words.next()?, words.next()?);
        let mut request = Self {
            method,
            target,
            body_len: 0,
            head,
        };
        request.body_len = request
            .header("content-length")
            .map_or(Some(0), |it| it.parse().ok())?;
        Some(request)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.head, name)
    }

    /// `get`, `put`, `list` or `delete`.
    pub fn operation(&self) -> &'static str {
        match self.method.as_str() {
            "GET" if self.target.contains("list-type=") => "list",
            "GET" | "HEAD" => "get",
            "PUT" => "put",
            _ => "delete",
        }
    }
}

impl Front {
    pub fn new(store: Arc<Server>, prefix: String, tls: Option<ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::new(Shared {
            store,
            prefix,
            profile: Mutex::new(Profile::Plain),
            intercepted: Mutex::default(),
            passed: Mutex::default(),
            quota: Mutex::default(),
        });
        // No thread that waits for a client keeps the store running.
        let (weak, tls) = (Arc::downgrade(&shared), tls.map(Arc::new));
        let closed = Arc::new(AtomicBool::new(false));
        let is_closed = closed.clone();
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !is_closed.load(Ordering::Relaxed)) {
                let (weak, tls) = (weak.clone(), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => serve(
                        &weak,
                        StreamOwned::new(ServerConnection::new(tls).unwrap(), client),
                    ),
                    None => serve(&weak, client),
                });
            }
        });
        Self {
            port,
            shared,
            closed,
        }
    }

    pub fn behave(&self, profile: Profile) {
        *self.shared.profile.lock().unwrap() = profile;
    }

    pub fn intercepted(&self) -> Vec<Request> {
        self.shared.intercepted.lock().unwrap().clone()
    }

    pub fn passed(&self) -> Vec<Request> {
        self.shared.passed.lock().unwrap().clone()
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
        // The store must be stopped by a thread that the process waits for.
        while Arc::strong_count(&self.shared) > 1 {
            thread::sleep(std::time::Duration::from_millis(5));
        }
    }
}

/// Answers one request, and closes the connection.
fn serve(shared: &std::sync::Weak<Shared>, client: impl Read + Write) -> Option<()> {
    let mut client = BufReader::new(client);
    let request = Request::read(&mut client)?;
    let mut body = vec![0; request.body_len];
    client.read_exact(&mut body).ok()?;
    let reply = shared.upgrade()?.answer(request, &body).ok()?;
    match reply {
        Some(reply) => client.get_mut().write_all(&reply).ok(),
        None => client.read_to_end(&mut body).ok().map(drop),
    }
}

impl Shared {
    /// `None` for no answer ever.
    fn answer(&self, request: Request, body: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let profile = *self.profile.lock().unwrap();
        let is_counted = matches!(profile, Profile::ByteQuota(_)) && request.method == "PUT";
        let _alone = is_counted.then(|| self.quota.lock().unwrap());
        let stored_bytes = || self.store.sizes(&self.prefix).iter().sum();
        let action = profile.decide(&request, &self.intercepted(), stored_bytes);
        let log = if action == Action::Pass {
            &self.passed
        } else {
            &self.intercepted
        };
        log.lock().unwrap().push(request.clone());
        let key = request.target.trim_start_matches(&format!("/{BUCKET}/"));
        Ok(match action {
            Action::Hang => None,
            Action::Refuse(status, code) => {
                let body = format!("<Error><Code>{code}</Code><Message>No</Message></Error>");
                Some(reply(status, "", body.as_bytes()))
            }
            Action::SendWholeObject => Some(match self.store.get(key) {
                Some((tag, bytes)) => reply(200, &format!("ETag: {tag}\r\n"), &bytes),
                None => self.pass(&request, body)?,
            }),
            Action::Pass => Some(self.pass(&request, body)?),
        })
    }

    fn intercepted(&self) -> Vec<Request> {
        self.intercepted.lock().unwrap().clone()
    }

    fn pass(&self, request: &Request, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut server = TcpStream::connect(("127.0.0.1", self.store.port))?;
        server
            .write_all(&[request.head.as_bytes(), b"Connection: close\r\n\r\n", body].concat())?;
        read_reply(&mut BufReader::new(server), request.method == "HEAD")
    }
}

/// Waits for no end of the connection, which SeaweedFS sometimes keeps open for minutes.
fn read_reply(server: &mut impl BufRead, is_head_only: bool) -> io::Result<Vec<u8>> {
    let mut reply = Vec::new();
    let mut read_through = |end: &[u8], reply: &mut Vec<u8>| {
        while !reply.ends_with(end) && server.read_until(b'\n', reply)? > 0 {}
        io::Result::Ok(())
    };
    read_through(b"\r\n\r\n", &mut reply)?;
    let head = String::from_utf8_lossy(&reply).into_owned();
    if let Some(len) = header(&head, "content-length").filter(|_| !is_head_only) {
        server.take(len.parse().unwrap()).read_to_end(&mut reply)?;
    } else if !is_head_only && header(&head, "transfer-encoding").is_some() {
        read_through(b"\r\n0\r\n\r\n", &mut reply)?;
    }
    Ok(reply)
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    Some(
        headers
            .find(|(found, _)| found.eq_ignore_ascii_case(name))?
            .1,
    )
}

fn reply(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let len = body.len();
    let head = format!(
        "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {len}\r\n{headers}\r\n"
    );
    [head.as_bytes(), body].concat()
}
