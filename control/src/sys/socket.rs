//! A Unix socket that only its owner and group can open, and that is removed at exit.

use std::{
    fs, io,
    os::unix::{fs::FileTypeExt, net::UnixStream},
    path::{Path, PathBuf},
};

use nix::sys::stat::{Mode, umask};
use tokio::net::UnixListener;

use crate::Error;

/// `sun_path` has 108 bytes. The final zero takes one, and the temporary suffix `.new` takes four.
pub(crate) const MAX_PATH: usize = 103;

pub(crate) struct SocketFile {
    path: PathBuf,
    is_ours: bool,
}

impl SocketFile {
    /// Makes sure that the path is free, and clears the socket of a process that was killed.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        let this = Self { path: path.to_owned(), is_ours: false };
        let taken =
            |by| Error(format!("{} {by}: give this process another socket", path.display()));
        match fs::symlink_metadata(path) {
            Ok(file) if !file.file_type().is_socket() => {
                return Err(taken("is a file of another kind"));
            }
            Ok(_) => match UnixStream::connect(path) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)
                }
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    return Err(taken("is another user's"));
                }
                _ => return Err(taken("is in use by a running process")),
            },
            Err(_) => path.parent().map_or(Ok(()), fs::create_dir_all),
        }
        .map_err(|error| this.failure(error))?;
        Ok(this)
    }

    /// Binds under a temporary name and then renames, so that a client that sees the socket can
    /// connect.
    pub fn listen(&mut self) -> Result<UnixListener, Error> {
        let unfinished = self.path.with_added_extension("new");
        if fs::symlink_metadata(&unfinished).is_ok_and(|file| file.file_type().is_socket()) {
            let _ = fs::remove_file(&unfinished);
        }
        let usual = umask(Mode::from_bits_truncate(0o117));
        let listener = UnixListener::bind(&unfinished);
        umask(usual);
        let listener = listener.map_err(|error| self.failure(error))?;
        fs::rename(&unfinished, &self.path).map_err(|error| self.failure(error))?;
        self.is_ours = true;
        Ok(listener)
    }

    fn failure(&self, error: io::Error) -> Error {
        let path = self.path.display();
        Error(format!(
            "cannot create the socket {path}: {error}; choose a folder that you may write"
        ))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_ours {
            let _ = fs::remove_file(&self.path);
        }
    }
}
