"""A user's git repository, for tests of worktrees."""

import os
import subprocess

AS_USER = "git -c user.name=Ada -c user.email=ada@example.com"


class Repository:
    def __init__(self, path, commit=True):
        self.path = path
        (path / "src").mkdir(parents=True)
        self.sh(
            "git init -qb main; echo one > a.txt; echo two > src/b.txt; echo '*.o' > .gitignore"
        )
        if commit:
            self.sh(f"git add -A; {AS_USER} commit -qm first")

    def sh(self, script, folder=None):
        env = {"PATH": os.defpath + ":/usr/local/bin", "GIT_CONFIG_NOSYSTEM": "1"}
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=folder or self.path,
            env=env,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def branches(self):
        return self.sh("git for-each-ref --format='%(refname:short)' refs/heads/orch").split()

    def worktree_count(self):
        return len(self.sh("git worktree list").splitlines()) - 1

    def changed(self, branch):
        return self.sh(f"git diff-tree -r --name-only main {branch}").splitlines()

    def users_own(self):
        """The user's files, index, HEAD, settings, branch and stash."""
        own = [p for p in self.path.rglob("*") if ".git" not in p.relative_to(self.path).parts]
        names = ("index", "HEAD", "config", "refs/heads/main", "refs/stash", "logs/HEAD")
        own += [self.path / ".git" / name for name in names]
        return {path: path.read_bytes() for path in own if path.is_file()}
