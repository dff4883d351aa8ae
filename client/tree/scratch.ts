import { type ChildProcess, spawn } from 'node:child_process'
import { closeSync, existsSync, mkdtempSync, openSync, rmSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'

/**
 * The cleanup script, which runs in a shell of its own. It waits for the end of its input, which also comes if this
 * process is killed. It then does three things:
 *
 * First it kills the process or group that the last input line names. Next it undoes the moves that are still in the
 * journals. Last it removes the directory, after detaching anything that is mounted inside, because `rm` would descend
 * into a mount. If `rm` fails, only directories are made writable, since a file may be a hard link to the cache's own.
 */
const cleanupScript = `
user=
while read -r line; do user=$line; done
if [ "$user" = starting ]; then
  user=$(for it in /proc/[0-9]*; do case $(readlink "$it/cwd") in *"/\${1##*/}/"*) echo "-\${it##*/} \${it##*/}" ;; esac; done)
fi
for target in $user; do kill -s KILL -- "$target"; done
undo='there() { [ -e "$1" ] || [ -L "$1" ]; }
while [ $# -gt 1 ]; do there "$1" || ! there "$2" || mv -- "$2" "$1" || exit 255; shift 2; done'
for moves in "$1/moves-out" "$1/moves-in"; do [ ! -e "$moves" ] || xargs -0 -n 16 sh -c "$undo" sh <"$moves" || exit 1; done
mounts() { cut -d ' ' -f 5 /proc/self/mountinfo | grep -F "/\${1##*/}/"; }
mounts "$1" | sort -r | while read -r place; do umount -l -- "$(printf %b "$place")"; done
! mounts "$1" || exit 2
rm -rf -- "$1" || { find "$1" -xdev -type d ! -perm -700 -exec chmod u+rwx {} ';'; rm -rf -- "$1"; }
exit 0`

/** Why the cleanup script left the directory in place, by its exit code. */
const refusals: Partial<Record<number, string>> = {
  1: 'it has files that could not be put back',
  2: 'something is mounted in it',
}

/** A private temporary directory. It is deleted by `remove`, or when this process ends for any reason. */
export class Scratch {
  readonly path: string
  readonly #cleaner: ChildProcess
  readonly #cleanerExit: Promise<unknown>
  readonly #journals = new Map<string, number>()

  /** `prefix` is an absolute path, to which six characters are added. */
  constructor(prefix: string) {
    this.path = mkdtempSync(prefix)
    // The script runs in a session of its own, so that signals from the terminal do not reach it.
    const cleaner = spawn('/bin/sh', ['-c', cleanupScript, 'peercache-cleanup', this.path], {
      cwd: '/',
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    })
    cleaner.stdin.on('error', () => undefined)
    this.#cleaner = cleaner
    this.#cleanerExit = new Promise((resolve) => cleaner.once('close', resolve).once('error', resolve))
  }

  /**
   * Tells the cleanup script which process works in the directory, and so must be killed before its removal. A negative
   * number is a process group, and `undefined` is none. A process that is `starting` has no pid yet, so the script
   * finds it by its working directory.
   */
  usedBy(pid: number | 'starting' | undefined): void {
    this.#cleaner.stdin?.write(`${pid ?? ''}\n`)
  }

  /**
   * Records a move into or out of the directory, and must be called before the move. Cleanup undoes the move unless
   * `keepMoves` has been called.
   */
  noteMove(from: string, to: string): void {
    const journal = join(this.path, to.startsWith(`${this.path}/`) ? 'moves-in' : 'moves-out')
    if (!this.#journals.has(journal)) this.#journals.set(journal, openSync(journal, 'a'))
    writeFileSync(this.#journals.get(journal) as number, `${from}\0${to}\0`)
  }

  /**
   * Makes the recorded moves permanent by deleting the journals. Deleting the first journal is the commit point:
   * cleanup does not move a replaced file back to a path that is occupied.
   */
  keepMoves(): void {
    for (const name of ['moves-out', 'moves-in']) rmSync(join(this.path, name), { force: true })
  }

  /**
   * Removes the directory without the cleanup script, which spares the wait for its commands. It is only for a directory in
   * which nothing can have been mounted. Returns whether it did. If not, `remove` must still be called.
   */
  removeNow(): boolean {
    try {
      rmSync(this.path, { recursive: true })
    } catch {
      return false
    }
    this.#closeJournals()
    this.#cleaner.kill('SIGKILL')
    return true
  }

  async remove(): Promise<void> {
    this.#closeJournals()
    this.#cleaner.stdin?.end()
    const refusal =
      refusals[Number(await this.#cleanerExit)] ?? (existsSync(join(this.path, 'moves-in')) ? refusals[1] : undefined)
    if (refusal) throw new Error(`${this.path} is left: ${refusal}`)
    // This does the removal on a host that has no shell. If the script left something behind, it throws the reason.
    await rm(this.path, { recursive: true, force: true })
  }

  #closeJournals(): void {
    for (const journal of this.#journals.values()) closeSync(journal)
  }
}
