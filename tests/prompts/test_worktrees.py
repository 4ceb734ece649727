import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from agents.ai_run import worktrees
from protocol.ai_runs import Order
from tests.support.repositories import AS_USER, Repository

pytestmark = pytest.mark.real


@pytest.fixture
def repo(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("ORCH_HOME", str(tmp_path / "home"))
    for name in [name for name in os.environ if name.startswith(("GIT_", "XDG_", "EMAIL"))]:
        monkeypatch.delenv(name)
    return Repository(tmp_path / "my app")


def enter(repo, name="tidy", subfolder=""):
    order = Order(str(repo.path / "output"), name, worktree=True)
    return worktrees.enter(order, str(repo.path / subfolder))


def run(repo, script, **options):
    worktree = enter(repo, **options)
    repo.sh(script, worktree.folder)
    return worktrees.finish(worktree, "Tidy", is_final=True)


def test_the_users_tree_is_untouched_whatever_their_settings(repo, monkeypatch, capsys):
    repo.sh(f"""echo stashed > a.txt; {AS_USER} stash -q; echo staged > a.txt; git add a.txt
        echo dirty > src/b.txt; echo new > new.txt
        for hook in post-checkout pre-commit reference-transaction post-index-change; do
            printf '#!/bin/sh\ntouch "{repo.path}/ran"; exit 1' > .git/hooks/$hook
            chmod +x .git/hooks/$hook
        done
        for setting in commit.gpgsign diff.relative core.autocrlf core.safecrlf core.splitIndex \
            core.ignoreStat; do git config $setting true; done
        git config diff.external false; git config gpg.program false""")
    before = repo.users_own()
    monkeypatch.setenv("GIT_DIR", str(repo.path / ".git"))
    monkeypatch.setenv("GIT_WORK_TREE", str(repo.path))
    monkeypatch.setenv("GIT_INDEX_FILE", str(repo.path / ".git/index"))
    monkeypatch.setenv("GIT_LITERAL_PATHSPECS", "1")
    state = run(repo, "echo three > b.txt; touch ../c.txt x.o .aider.log", subfolder="src")
    assert repo.users_own() == before
    assert "GIT_DIR" not in os.environ
    assert repo.changed(state.branch) == ["c.txt", "src/b.txt"]
    assert repo.sh(f"git log -1 --format='%an %s' {state.branch}") == "orch Tidy"
    assert "without the uncommitted changes" in capsys.readouterr().err


def test_a_commit_is_the_users_and_starts_from_a_detached_head(repo):
    repo.sh("""git config user.name Bo; git config user.email bo@example.com
        git checkout -q --detach; git commit -q --allow-empty -m second""")
    state = run(repo, "rm a.txt")
    assert state.base_commit == repo.sh("git rev-parse HEAD")
    assert repo.sh(f"git log --format=%an {state.branch}").split() == ["Bo", "Bo", "Ada"]
    assert repo.sh("git status --porcelain", state.path) == ""


@pytest.mark.parametrize(
    "move",
    [
        "true",
        "git checkout -qb other",
        "git checkout -q --detach",
        "git checkout -q --detach HEAD~",
    ],
)
def test_the_tools_own_commits_end_up_on_the_branch(repo, move):
    commit = f"git add -A; {AS_USER} commit -qm"
    state = run(
        repo, f"touch x; {commit} early; {move}; touch x y; {commit} late; touch z; rm .git"
    )
    assert repo.changed(state.branch) == ["x", "y", "z"]
    assert {"early", "late"} < set(repo.sh(f"git log --format=%s {state.branch}").split())


def test_aiders_own_files_are_left_out_but_not_the_users(repo):
    repo.sh(f"touch .aider.conf.yml; git add -A; {AS_USER} commit -qm settings")
    state = run(
        repo,
        f"""touch .aider.chat; git add -A; {AS_USER} commit -qm litter; echo x > .aider.conf.yml
        mkdir src/.aider.cache; touch src/.aider.cache/db""",
    )
    assert repo.changed(state.branch) == [".aider.conf.yml"]


def test_a_worktree_without_changes_goes_only_after_the_final_attempt(repo):
    worktree = enter(repo)
    repo.sh("touch x.o .aider.chat", worktree.folder)
    assert worktrees.finish(worktree, "Tidy", is_final=False).path == worktree.path
    assert Path(enter(repo).folder, "x.o").exists()
    state = worktrees.finish(worktree, "Tidy", is_final=True)
    assert (state.branch, state.path, repo.branches(), repo.worktree_count()) == (None, None, [], 0)
    assert not os.path.exists(worktree.path)
    repo.sh(f"{AS_USER} commit -q --allow-empty -m second")
    assert enter(repo).base_commit == repo.sh("git rev-parse HEAD")


def test_a_deleted_worktree_comes_back_from_its_branch(repo):
    first = run(repo, "touch x")
    shutil.rmtree(first.path)
    assert run(repo, "mv x y") == first
    assert repo.changed(first.branch) == ["y"]


def test_a_branch_that_the_user_has_checked_out_is_not_moved(repo):
    state = run(repo, "touch x")
    repo.sh(f"git worktree remove '{state.path}'; git checkout -q {state.branch}")
    with pytest.raises(worktrees.WorktreeError, match="already"):
        enter(repo)


def test_locks_of_a_killed_git_are_cleared(repo):
    worktree = enter(repo)
    (worktree.git_folder / "index.lock").touch()
    Path(worktree.repository, worktree.ref + ".lock").touch()
    assert repo.changed(run(repo, "touch x; git add x").branch) == ["x"]


def test_runs_start_at_once_in_one_repository(repo):
    with ThreadPoolExecutor(8) as pool:
        states = list(pool.map(lambda n: run(repo, f"touch {n}", name=f"run{n}"), range(8)))
    assert [repo.changed(state.branch) for state in states] == [[str(n)] for n in range(8)]


def test_a_second_home_inside_the_repository_shares_no_branch_and_stays_out_of_its_status(
    repo, monkeypatch
):
    first = run(repo, "touch x")
    monkeypatch.setenv("ORCH_HOME", str(repo.path / ".orch"))
    second = run(repo, "touch y")
    assert (repo.changed(first.branch), repo.changed(second.branch)) == (["x"], ["y"])
    assert repo.sh("git status --porcelain") == ""


KILLED_AT_A_STEP = """
import os, sys
from agents.ai_run import worktrees
from protocol.ai_runs import Order
left, name, workspace, edit = int(sys.argv[1]), *sys.argv[2:]
def count_down(event, _):
    global left
    if event in ("subprocess.Popen", "os.rename", "shutil.rmtree") and (left := left - 1) < 0:
        os.kill(os.getpid(), 9)
sys.addaudithook(count_down)
worktree = worktrees.enter(Order("unused", name), workspace)
os.system(f"cd '{worktree.folder}' && {edit}")
worktrees.finish(worktree, "Tidy", True)
"""


@pytest.mark.parametrize("edit", ["touch x", "true"])
def test_a_kill_at_any_step_is_made_good_by_the_next_attempt(repo, edit):
    before = repo.users_own()
    for step in count():
        arguments = [str(step), f"run{step}", repo.path, edit]
        code = subprocess.run([sys.executable, "-c", KILLED_AT_A_STEP, *arguments]).returncode
        assert code in (0, -9)
        state = run(repo, edit, name=f"run{step}")
        assert (state.branch and repo.changed(state.branch)) == (None if edit == "true" else ["x"])
        assert len(repo.branches()) == repo.worktree_count() == (0 if edit == "true" else step + 1)
        if code == 0:
            break
    assert step > 20
    assert repo.users_own() == before


def test_a_workspace_that_cannot_have_a_worktree_gets_a_clear_error(repo, tmp_path, monkeypatch):
    def refused(folder, words):
        with pytest.raises(worktrees.WorktreeError, match=words):
            worktrees.enter(Order(str(tmp_path / "state"), "a"), str(folder))
        assert not (tmp_path / "home").exists()

    refused(tmp_path, "needs a workspace in a git repository")
    refused(Repository(tmp_path / "new", commit=False).path, "Make a first commit")
    (repo.path / "untracked").mkdir()
    refused(repo.path / "untracked", "Nothing in .* is committed")
    monkeypatch.setenv("PATH", str(tmp_path))
    refused(repo.path, "Install git")


@pytest.mark.parametrize(
    "make",
    [
        "git worktree add -q inner",
        f"git -c protocol.file.allow=always submodule -q add ./ inner; {AS_USER} commit -qm sub",
        "git clone -q --sparse . inner",
    ],
)
def test_the_workspace_may_be_a_worktree_a_submodule_or_a_sparse_checkout(repo, make):
    repo.sh(make)
    before = repo.users_own()
    state = run(repo, "echo more >> src/b.txt", subfolder="inner")
    assert repo.users_own() == before
    assert repo.sh(f"git -C inner diff --name-only HEAD {state.branch}") == "src/b.txt"
    assert repo.sh("git -C inner status --porcelain") == ""
