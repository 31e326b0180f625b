# frozen_string_literal: true

# Adds each number to a set in database 1.

require_relative 'driver'

client = Redis.new(**Driver::CONNECTION, db: 1)

Driver.serve { |number| client.sadd?('numbers', number) }
