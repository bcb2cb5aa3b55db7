//! A stand-in for the Hugging Face hub, on the loopback interface.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use parking_lot::Mutex;

pub const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub authorization: Option<String>,
}

impl Request {
    fn read(stream: &TcpStream) -> Option<Self> {
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let mut words = lines.first()?.split(' ').map(String::from);
        let authorization = lines.iter().find_map(|line| line.strip_prefix("authorization: ")).map(String::from);
        Some(Self { method: words.next()?, path: words.next()?, authorization })
    }

    pub fn file(&self) -> &str {
        self.path.splitn(6, '/').nth(5).unwrap_or_default()
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
    /// Whether zeros follow the body for as long as the client listens.
    pub trickles: bool,
}

impl Reply {
    pub fn empty(status: u16) -> Self {
        Self { status, headers: vec![("content-length", "0".into())], body: vec![], trickles: false }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.retain(|(known, _)| *known != name);
        self.headers.push((name, value.to_string()));
        self
    }

    /// What the hub answers, if the model's files at `commit` are those of `folder`.
    pub fn from_folder(folder: &Path, commit: char, request: &Request) -> Self {
        let reply = match fs::read(folder.join(request.file())) {
            Ok(body) => {
                let (size, tag) = (body.len(), BuildHasherDefault::<DefaultHasher>::new().hash_one(&body));
                Self { body, ..Self::empty(200) }.with("content-length", size).with("etag", format!("\"{tag:x}\""))
            }
            Err(_) => Self::empty(404).with("x-error-code", "EntryNotFound"),
        };
        reply.with("x-repo-commit", commit.to_string().repeat(40))
    }
}

pub struct Server {
    pub address: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    /// Where `answer` gives nothing, the connection is closed.
    pub fn start(answer: impl Fn(&Request) -> Option<Reply> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
        let requests = server.requests.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let Some(request) = Request::read(&stream) else { continue };
                requests.lock().push(request.clone());
                let Some(Reply { status, headers, body, trickles }) = answer(&request) else { continue };
                let headers: Vec<_> = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
                let head = format!("HTTP/1.1 {status} \r\nconnection: close\r\n{}\r\n", headers.concat());
                let body = if request.method == "HEAD" { &[][..] } else { &body };
                // The client may have seen enough.
                let _ = stream.write_all(&[head.as_bytes(), body].concat());
                while trickles && request.method == "GET" && stream.write_all(&[0]).is_ok() {
                    thread::sleep(PAUSE);
                }
            }
        });
        server
    }

    /// Those since the last call.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock())
    }
}
