import type { Outcome } from './command.ts';

export interface Finding {
  readonly level: 'error' | 'warning';
  readonly check:
    | 'load'
    | 'row-level-security'
    | 'volatile'
    | 'mapping'
    | 'session-context'
    | 'max-rows'
    | 'unique'
    | 'duplicates'
    | 'store'
    | 'triggers'
    | 'counters'
    | 'index';
  /** An entity's name, or a store's. */
  readonly subject: string;
  readonly message: string;
}

export type Report = (level: Finding['level'], check: Finding['check'], message: string) => void;

export class Findings {
  readonly #all: Finding[] = [];

  about(subject: string): Report {
    return (level, check, message) => this.#all.push({ level, check, subject, message });
  }

  outcome(entities: readonly string[]): Outcome {
    const findings = this.#all;
    const errors = findings.filter(({ level }) => level === 'error').length;
    const lines = findings.map(({ level, subject, message }) => `${level}: ${subject}: ${message}`);
    const total = `Entities checked: ${entities.length}. Errors: ${errors}. Warnings: ${findings.length - errors}.`;
    return { ok: errors === 0, text: [...lines, total].join('\n'), data: { entities, findings } };
  }
}
