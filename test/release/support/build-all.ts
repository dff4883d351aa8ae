/** `npm run build:releases`: builds every release ahead of the tests, whose processes would otherwise each do it. */
import { buildCommit } from './build.ts'
import { releasedCommits } from './releases.ts'

for (const commit of releasedCommits) console.log(`${commit.slice(0, 7)} is built in ${buildCommit(commit)}`)
