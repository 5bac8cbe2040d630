//! A TCP proxy that counts, delays and cuts the traffic to one disk.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const METHODS: [&str; 5] = ["GET /", "PUT /", "HEAD /", "POST /", "DELETE /"];

pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct Traffic {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// The first line of each HTTP request.
    pub requests: Vec<String>,
}

impl Traffic {
    /// How many requests were of a kind that a store bills: a method, or `LIST`. A batch is one `DELETE`.
    pub fn count(&self, kind: &str) -> usize {
        let is_kind = |request: &&String| match request.contains("list-type=") {
            true => kind == "LIST",
            false if request.contains("?delete") => kind == "DELETE",
            false => request.starts_with(kind),
        };
        self.requests.iter().filter(is_kind).count()
    }
}

#[derive(Default)]
struct State {
    traffic: Traffic,
    delay: Duration,
    /// Bytes per second to the server, and when those so far will have passed.
    limit: Option<(usize, Instant)>,
    clients: Vec<TcpStream>,
    /// Connections are numbered, and those before this one are lost.
    first_alive: usize,
    connections: usize,
    /// Both ends of each lost connection, which neither must see closed.
    lost: Vec<TcpStream>,
    stopped: bool,
    closed: bool,
}

impl Proxy {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut state = shared.lock().unwrap();
                if state.closed {
                    return;
                }
                if !state.stopped
                    && let Ok(server) = TcpStream::connect(("127.0.0.1", server_port))
                {
                    state.clients.push(client.try_clone().unwrap());
                    relay(&client, &server, shared.clone(), state.connections, true);
                    relay(&server, &client, shared.clone(), state.connections, false);
                    state.connections += 1;
                }
            }
        });
        Self { port, state }
    }

    /// Drops every connection, and each new one until [`Proxy::start`].
    pub fn stop(&self) {
        let mut state = self.state.lock().unwrap();
        state.stopped = true;
        for client in state.clients.drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// Passes nothing more on the connections so far, not even their end, like a router that has
    /// forgotten them. New ones work.
    pub fn lose_connections(&self) {
        let mut state = self.state.lock().unwrap();
        state.first_alive = state.connections;
    }

    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    pub fn start(&self) {
        self.state.lock().unwrap().stopped = false;
    }

    /// Holds each byte on its way to the server for this long.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// Lets this many bytes a second through to the server, over all connections.
    pub fn limit(&self, bytes_per_second: usize) {
        self.state.lock().unwrap().limit = Some((bytes_per_second, Instant::now()));
    }

    /// What has passed since the last call.
    pub fn take(&self) -> Traffic {
        std::mem::take(&mut self.state.lock().unwrap().traffic)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stop();
        let mut state = self.state.lock().unwrap();
        state.closed = true;
        for stream in state.lost.drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
        }
        drop(state);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn relay(
    from: &TcpStream,
    to: &TcpStream,
    state: Arc<Mutex<State>>,
    number: usize,
    to_server: bool,
) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    let (line, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(256);
    let shared = state.clone();
    thread::spawn(move || {
        let mut chunk = vec![0; 256 << 10];
        while let Ok(count @ 1..) = from.read(&mut chunk) {
            let delay = state.lock().unwrap().note(&chunk[..count], to_server);
            if line
                .send((Instant::now() + delay, chunk[..count].to_vec()))
                .is_err()
            {
                return;
            }
        }
    });
    thread::spawn(move || {
        let _ = arrivals.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let is_lost = number < shared.lock().unwrap().first_alive;
            if is_lost {
                Ok(())
            } else {
                to.write_all(&bytes)
            }
        });
        let mut state = shared.lock().unwrap();
        if number < state.first_alive && !state.closed {
            state.lost.push(to);
        } else {
            let _ = to.shutdown(Shutdown::Both);
        }
    });
}

impl State {
    fn note(&mut self, bytes: &[u8], to_server: bool) -> Duration {
        if !to_server {
            self.traffic.received_bytes += bytes.len() as u64;
            return Duration::ZERO;
        }
        self.traffic.sent_bytes += bytes.len() as u64;
        if METHODS
            .iter()
            .any(|method| bytes.starts_with(method.as_bytes()))
        {
            let line = bytes.split(|&byte| byte == b'\r').next().unwrap();
            self.traffic
                .requests
                .push(String::from_utf8_lossy(line).into());
        }
        let Some((rate, free_at)) = &mut self.limit else {
            return self.delay;
        };
        let now = Instant::now();
        *free_at = now.max(*free_at) + Duration::from_secs_f64(bytes.len() as f64 / *rate as f64);
        self.delay + (*free_at - now)
    }
}
