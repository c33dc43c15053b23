//! `sidestep reload`

use sidestep_control::api::Action;

use super::options::Target;

pub fn main(target: &Target) -> anyhow::Result<()> {
    target.act(Action::Reload)
}
