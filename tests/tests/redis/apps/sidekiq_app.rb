# frozen_string_literal: true

# The worker's application. As a program, it enqueues a job for each number.

require 'set'
require 'sidekiq'
require_relative 'driver'

Redis.silence_deprecations = true
Sidekiq.logger = Sidekiq::Logger.new($stderr, level: :warn)
# By default, delayed jobs are first looked for after 10 s.
Sidekiq.options[:poll_interval_average] = 0.2

redis = { **Driver::CONNECTION, reconnect_attempts: 20, reconnect_delay: 0.05 }
Sidekiq.configure_server { |config| config.redis = redis }
Sidekiq.configure_client { |config| config.redis = redis }

# Reports its number.
class Job
  include Sidekiq::Worker

  FAILED = Set.new

  sidekiq_retry_in { 1 }

  def perform(number)
    raise 'the first attempt fails' if number % 10 == 7 && FAILED.add?(number)

    Driver.report('done', number)
  end
end

Driver.serve { |number| Job.perform_in(number % 10 == 3 ? 0.5 : 0, number) } unless Sidekiq.server?
