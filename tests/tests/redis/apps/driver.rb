# frozen_string_literal: true

require 'json'
require 'redis'

# The scripts' side of driver.rs.
module Driver
  password = ENV.fetch('PASSWORD')
  sentinels = JSON.parse(ENV.fetch('SENTINELS')).map { |host, port| { host:, port:, password: } }
  CONNECTION = { url: 'redis://test', sentinels:, password: }.freeze

  # Prints a line with one write.
  def self.report(*words)
    $stdout.syswrite("#{words.join(' ')}\n")
  end

  # Yields each number of the input.
  def self.serve
    $stdin.each_line do |line|
      number = Integer(line)
      yield number
      report('acknowledged', number, Process.clock_gettime(Process::CLOCK_MONOTONIC, :millisecond))
    rescue Redis::BaseError => e
      report('failed', number, e.inspect)
    end
    report('finished')
  end
end
