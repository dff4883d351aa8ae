/** Runs third parties' servers, each in the foreground as one process. */
import { rmSync } from 'node:fs'
import { launch, until } from './cluster.ts'
import { makeScratch } from './data.ts'

export class ServerProcesses {
  #running = []

  /**
   * `home` is a directory for the servers' files. With a test's context, the servers are stopped and `home` is removed
   * when that test ends. Without one, `home` is removed when this process exits.
   */
  static async open(t) {
    const servers = Object.assign(new ServerProcesses(), { home: await makeScratch() })
    const remove = () => rmSync(servers.home, { recursive: true, force: true })
    if (t) t.after(() => servers.stop().finally(remove))
    else process.once('exit', remove)
    return servers
  }

  /** Resolves once the server's standard error matches `ready`. `options` are those of `launch`. */
  async start(command, ready, options) {
    // It goes with the test's process, however that ends.
    const { child, output, ended } = launch('setpriv', ['--pdeathsig', 'KILL', ...command], options)
    this.#running.push({ child, ended })
    await until(`${command[0]} is up`, async () => {
      if (child.exitCode === null && child.signalCode === null) return ready.test(output.stderr)
      await this.stop()
      throw new Error(`${command[0]} did not start: ${output.stderr}`)
    })
  }

  async stop() {
    for (const { child } of this.#running) child.kill('SIGKILL')
    await Promise.all(this.#running.map(({ ended }) => ended))
  }
}
