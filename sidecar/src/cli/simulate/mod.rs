//! `yolmt simulate`: the production core under the paper's models, without a network or a disk.

mod candidate;
mod plot;
mod remote;
mod sample;

use std::{
    io::{self, BufWriter, Write as _},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context as _, anyhow};
use clap::{ValueEnum, value_parser};
use indicatif::ProgressBar;
use yolmt_core::{
    algorithm::{Algorithm, BUILT_IN_NAMES},
    sim::{Model, Probabilities, Simulation},
};

use self::{candidate::Candidate, sample::Sample};
use super::{
    algorithm::choice::{Choice, RemoteArgs},
    exit::Usage,
    whole_file::WholeFile,
};

const DEFAULT_DELIVERY: f64 = 0.9;
const DEFAULT_UP: f64 = 0.9;

/// What a plot covers unless it is told otherwise.
const PLOTTED_DELIVERIES: [f64; 6] = [1.0, 0.9, 0.8, 0.7, 0.6, 0.5];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum ModelName {
    /// Reliable links with any delay; a minority crashes for ever
    CrashStop,
    /// Aligned steps; any link or process may fail, until all is well
    Lockstep,
    /// Aligned steps; links and processes fail by chance
    Probabilistic,
    /// Unaligned ticks, many instances and clients, and every fault of links and disks
    Eager,
    /// As eager, but then all outside one healthy quorum stays broken for ever
    Lasting,
    /// As eager or lasting, with clients of keys, locks and logs, and clocks at different rates
    Chains,
}

#[derive(clap::Args)]
pub struct Args {
    /// The algorithms to run: indulgent, chandra-toueg, http://HOST:PORT, https://HOST:PORT or
    /// unix:///PATH
    #[arg(long, value_name = "NAME|URL,...", value_delimiter = ',', default_value = BUILT_IN_NAMES[0],
          value_parser = Choice::parse)]
    algorithm: Vec<Choice>,
    /// The number of members
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=9))]
    size: u32,
    /// The world to run in
    #[arg(long, value_enum, default_value = "probabilistic")]
    model: ModelName,
    /// The chances that a frame arrives [default: 0.9; with --plot, 1 down to 0.5]
    #[arg(long, value_name = "P,...", value_delimiter = ',', value_parser = probability)]
    delivery: Vec<f64>,
    /// The chance that a member is up in a step [default: 0.9]
    #[arg(long, value_name = "P", value_parser = probability)]
    up: Option<f64>,
    /// From 0 to 1: how far the chances vary by link, member and time [default: 0]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    variation: Option<f64>,
    /// How many members die for ever within the first ten steps [default: 0]
    #[arg(long, value_name = "N")]
    dying: Option<u32>,
    /// Where a probabilistic run is given up
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..=100_000))]
    max_steps: u64,
    /// The runs for each algorithm and delivery chance
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(1..=10_000_000))]
    runs: u64,
    /// The seed of the first run; each run has the next
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write each run's steps and rounds to this file
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write an SVG plot of steps against loss to this file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Print all that happens in the one run of --seed
    #[arg(long, conflicts_with_all = ["runs", "csv", "plot"])]
    trace: bool,
    #[command(flatten)]
    remote: RemoteArgs,
}

fn share(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number| (0.0..=1.0).contains(number));
    number.ok_or("it must be a number from 0 to 1")
}

fn probability(text: &str) -> Result<f64, &'static str> {
    share(text).ok().filter(|number| *number > 0.0).ok_or("it must be above 0, and at most 1")
}

impl Args {
    fn models(&self) -> Result<Vec<Model>, Usage> {
        let model = match self.model {
            ModelName::CrashStop => Model::CrashStop,
            ModelName::Lockstep => Model::Lockstep,
            ModelName::Eager | ModelName::Lasting | ModelName::Chains => Model::Eager,
            ModelName::Probabilistic => return self.probabilistic_models(),
        };
        let given = [
            ("--delivery", !self.delivery.is_empty()),
            ("--up", self.up.is_some()),
            ("--variation", self.variation.is_some()),
            ("--dying", self.dying.is_some()),
            ("--plot", self.plot.is_some()),
        ];
        match given.into_iter().find(|(_, is_given)| *is_given) {
            Some((option, _)) => Err(Usage(format!("{option} needs --model probabilistic"))),
            None => Ok(vec![model]),
        }
    }

    fn probabilistic_models(&self) -> Result<Vec<Model>, Usage> {
        let (size, dying) = (self.size, self.dying.unwrap_or(0));
        if dying >= size.div_ceil(2) {
            return Err(Usage(format!("--dying is {dying}, but a majority of {size} must stay")));
        }
        let deliveries = match (&self.delivery[..], &self.plot) {
            ([], None) => &[DEFAULT_DELIVERY][..],
            ([], Some(_)) => &PLOTTED_DELIVERIES,
            (given, _) => given,
        };
        let (up, variation) = (self.up.unwrap_or(DEFAULT_UP), self.variation.unwrap_or(0.0));
        let model =
            |&delivery| Model::Probabilistic(Probabilities { delivery, up, variation, dying });
        Ok(deliveries.iter().map(model).collect())
    }

    fn candidates(&self) -> anyhow::Result<Vec<Candidate>> {
        self.remote.require_use(&self.algorithm).map_err(|error| Usage(error.to_string()))?;
        let candidates = Candidate::all(&self.algorithm, &self.remote, self.size)?;
        for candidate in &candidates {
            let max_faulty = candidate.algorithm().describe(self.size).max_faulty;
            if let Some(dying) = self.dying.filter(|dying| *dying > max_faulty) {
                let (label, size) = (&candidate.label, self.size);
                let cause = format!("{label} survives only {max_faulty} crashes of {size}");
                return Err(Usage(format!("--dying is {dying}, but {cause}")).into());
            }
        }
        Ok(candidates)
    }

    fn simulation<'a>(&self, algorithm: &'a dyn Algorithm, model: Model) -> Simulation<'a> {
        Simulation { algorithm, member_count: self.size, model, max_steps: self.max_steps }
    }

    fn model_name(&self) -> String {
        self.model.to_possible_value().expect("no model is hidden").get_name().to_owned()
    }

    /// What all samples have in common, in words.
    fn setting(&self, model: Model) -> String {
        let mut text = format!("{} model, size {}", self.model_name(), self.size);
        if let Model::Probabilistic(Probabilities { up, variation, dying, .. }) = model {
            text += &format!(", up {up}");
            if variation > 0.0 {
                text += &format!(", variation {variation}");
            }
            if dying > 0 {
                text += &format!(", {dying} dying");
            }
        }
        text
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let models = args.models()?;
    if args.plot.is_some() && args.algorithm.len() > plot::MAX_ALGORITHMS {
        let limit = plot::MAX_ALGORITHMS;
        return Err(Usage(format!("--plot takes at most {limit} algorithms")).into());
    }
    let candidates = args.candidates()?;
    let cases: Vec<(&Candidate, Model)> = (candidates.iter())
        .flat_map(|candidate| models.iter().map(move |model| (candidate, *model)))
        .collect();
    if args.trace {
        let [(candidate, model)] = cases[..] else {
            return Err(Usage("--trace takes one algorithm and one --delivery".to_owned()).into());
        };
        return trace(&args, candidate, model);
    }
    // A path that cannot be written should fail now, and not after the runs.
    let csv = args.csv.as_deref().map(Output::create).transpose()?;
    let svg = args.plot.as_deref().map(Output::create).transpose()?;
    let progress = ProgressBar::new(args.runs * cases.len() as u64);
    let samples =
        cases.into_iter().map(|(candidate, model)| take_sample(&args, candidate, model, &progress));
    let samples = samples.collect::<anyhow::Result<Vec<Sample>>>();
    progress.finish_and_clear();
    let (samples, setting) = (samples?, args.setting(models[0]));
    if let Some(csv) = csv {
        csv.write(|file| sample::write_csv(file, &args.model_name(), args.size, &samples))?;
    }
    if let Some(svg) = svg {
        let subtitle = format!("{setting}; {} runs for each point", args.runs);
        svg.write(|file| plot::write(file, &subtitle, &samples))?;
    }
    let mut out = io::stdout().lock();
    writeln!(out, "{setting}: no violation in {} runs from seed {}", args.runs, args.seed)?;
    samples.iter().try_for_each(|sample| sample.write_summary(&mut out, samples.len() == 1))?;
    Ok(ExitCode::SUCCESS)
}

fn take_sample<'a>(
    args: &Args,
    candidate: &'a Candidate,
    model: Model,
    progress: &ProgressBar,
) -> anyhow::Result<Sample<'a>> {
    let algorithm = &candidate.label;
    let mut sample = Sample { algorithm, model, first_seed: args.seed, measures: Vec::new() };
    let seed = |index: u64| args.seed.wrapping_add(index);
    let outcomes = candidate.run_all(args.runs, |algorithm, index| {
        let (simulation, seed) = (args.simulation(algorithm, model), seed(index));
        progress.inc(1);
        match args.model {
            ModelName::Lasting => simulation.run_with_lasting_faults(seed),
            ModelName::Chains => simulation.run_with_chains(seed),
            _ => simulation.run(seed),
        }
    });
    candidate.require_server()?;
    for (seed, outcome) in (0..).map(seed).zip(outcomes) {
        let measure = outcome.map_err(|violation| {
            anyhow!("{violation}; see it with --seed {seed} --trace ({})", sample.title())
        })?;
        sample.measures.push(measure);
    }
    Ok(sample)
}

fn trace(args: &Args, candidate: &Candidate, model: Model) -> anyhow::Result<ExitCode> {
    let simulation = args.simulation(candidate.algorithm(), model);
    let (mut out, mut written) = (io::stdout().lock(), Ok(()));
    let print = |time: u64, text: std::fmt::Arguments<'_>| {
        if written.is_ok() {
            written = writeln!(out, "{time:>6}  {text}");
        }
    };
    let outcome = match args.model {
        ModelName::Lasting => simulation.trace_with_lasting_faults(args.seed, print),
        ModelName::Chains => simulation.trace_with_chains(args.seed, print),
        _ => simulation.trace(args.seed, print),
    };
    written?;
    candidate.require_server()?;
    let measure = outcome?;
    let steps = measure.steps.map_or("none".to_owned(), |steps| steps.to_string());
    writeln!(out, "no violation; steps: {steps}, rounds: {}", measure.rounds)?;
    Ok(ExitCode::SUCCESS)
}

struct Output<'a> {
    path: &'a Path,
    file: WholeFile,
}

impl<'a> Output<'a> {
    fn create(path: &'a Path) -> anyhow::Result<Self> {
        let file =
            WholeFile::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path, file })
    }

    fn write(self, write: impl FnOnce(&mut dyn io::Write) -> io::Result<()>) -> anyhow::Result<()> {
        let mut file = BufWriter::new(self.file);
        let written = write(&mut file).and_then(|()| file.into_inner()?.finish());
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }
}
