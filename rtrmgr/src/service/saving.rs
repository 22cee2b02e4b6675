//! `rtrmgr_files/0.1`, and saving commits to the boot file in the background.

use std::path::PathBuf;
use std::sync::Arc;

use rtrmgr_config::Config;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use xrl::{Error, Reply};
use xrl_interfaces::rtrmgr_files_v0_1 as xif;

use super::Service;
use super::classic::EmptyFile;
use crate::boot_file::{BootFile, Comparison};

pub(super) struct Saving {
    /// Nothing while a thread works on it.
    file: Option<BootFile>,
    is_on: bool,
    /// It was on after the last confirmed commit, so the one that switches it off is saved too.
    was_on: bool,
    unsaved: Option<Config>,
    /// Those who wait for a comparison, and for the reason why saving has failed.
    waiting: Vec<oneshot::Sender<(Comparison, String)>>,
}

impl Saving {
    pub(super) fn new(path: PathBuf) -> Self {
        let file = Some(BootFile::new(path));
        Self { file, is_on: false, was_on: false, unsaved: None, waiting: Vec::new() }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.file.is_none()
    }

    /// Notes a commit that needs no confirmation.
    pub(super) fn committed(&mut self, config: &Config, came_from_file: bool) {
        let is_wanted = std::mem::replace(&mut self.was_on, self.is_on) || self.is_on;
        self.unsaved = (is_wanted && !came_from_file).then(|| config.clone());
    }
}

impl Service {
    /// Begins to save the last commit, and to compare the file for those who wait.
    pub(super) fn advance_saving(&mut self) {
        let saving = &mut self.saving;
        let has_work = saving.unsaved.is_some() || !saving.waiting.is_empty();
        let Some(running) = self.running.as_ref().filter(|_| has_work).cloned() else { return };
        let Some(mut file) = saving.file.take() else { return };
        let (unsaved, waiting) = (saving.unsaved.take(), std::mem::take(&mut saving.waiting));
        let templates = Arc::clone(&self.templates);

        let work = spawn_blocking(move || {
            // A file that is up to date keeps its comments and its layout.
            let mut comparison = |config| file.compare(&templates, config);
            if let Some(config) =
                unsaved.as_ref().filter(|&one| comparison(one) != Comparison::Same)
            {
                file.save(&templates, config);
            }
            let comparison = file.compare(&templates, &running);
            for answer in waiting {
                drop(answer.send((comparison, file.save_error.clone())));
            }
            file
        });
        self.tasks.after(work, |service, file| {
            service.saving.file = Some(file?);
            Ok(())
        });
    }
}

impl xif::Handler for Service {
    fn get_boot_file(&mut self) -> Reply<xif::GetBootFileResults> {
        self.running()?;
        let (answer, compared) = oneshot::channel();
        self.saving.waiting.push(answer);
        let path =
            std::path::absolute(&self.boot_file).map_err(Error::failed)?.display().to_string();
        xrl::later(async move {
            let (comparison, save_error) = compared.await.map_err(Error::failed)?;
            Ok(xif::GetBootFileResults { path, state: comparison.as_str().to_owned(), save_error })
        })
    }

    fn set_save_on_commit(&mut self, enabled: bool) -> Reply<()> {
        self.saving.is_on = enabled;
        Ok(())
    }

    fn force_load_config(&mut self, token: &str, target: &str, filename: &str) -> Reply<()> {
        self.load(token, target, filename, EmptyFile::Accepted)
    }

    fn take_warnings(&mut self, token: &str) -> Reply<Vec<String>> {
        let id = self.sessions.get(token)?.id;
        Ok(self.sessions.replace_warnings(id, Vec::new()))
    }
}
